"""An emulated AWS account, and the commands that a team would run against it."""

import json
import subprocess
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from os import environ
from pathlib import Path
from typing import Any

import boto3

from harness.paths import ROOT, binary
from harness.process import Process, sandbox_env
from harness.resources import MANIFEST

# The rehearsal has a network of its own, so the port is free.
ENDPOINT = "http://127.0.0.1:4566"
APP = ROOT / "infra/cdk"
# What a new account has.
LAMBDA_CONCURRENCY = 10
# Several times what a deploy takes. A custom resource that cannot start would hang for 16 minutes.
COMMAND_SECONDS = 240


def debug_release(folder: Path) -> Path:
    def pack(name: str) -> None:
        (folder / name).mkdir(parents=True)
        with zipfile.ZipFile(folder / name / "bootstrap.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
            archive.write(binary(name), "bootstrap")

    with ThreadPoolExecutor() as threads:
        list(threads.map(pack, {function["binary"] for function in MANIFEST["functions"]}))
    subprocess.run([ROOT / "release/seal", folder], check=True)
    return folder


class Account:
    def __init__(self, folder: Path, release: Path | None) -> None:
        """With no release, a deploy builds the zips."""
        self.folder = folder
        self.release = release
        self._verdicts = folder / "verdicts.jsonl"
        self._verdicts.touch()
        toolchain = {name: environ[name] for name in ("CARGO_HOME", "RUSTUP_HOME")}
        self.env = sandbox_env(folder) | toolchain | {"AWS_ENDPOINT_URL": ENDPOINT, "CARGO_NET_OFFLINE": "true"}
        # CDK's own template check takes two thirds of each synth. `npm run synth` runs it in tests/run.
        self.env["CDK_VALIDATION"] = "false"
        self._aws = boto3.Session("test", "test", region_name="us-east-1")

    @contextmanager
    def running(self) -> Iterator[None]:
        settings = {
            "AUTH": "true",
            "BIND_HOST": "127.0.0.1",
            "LAMBDA_EXECUTOR": "local",
            "LAMBDA_ACCOUNT_CONCURRENCY": str(LAMBDA_CONCURRENCY),
            "SFTP_ENABLED": "0",
            "IOT_MTLS_ENABLED": "0",
            "TMPDIR": str(self.folder),
            "HOSTS": str(ROOT / "target/rehearsal/hosts"),
            "VERDICTS": str(self._verdicts),
        }
        # Lambda's Node runtime comes with the AWS SDK. Here a function finds it in the folder above its own.
        (self.folder / "node_modules").symlink_to(APP / "node_modules")
        command = [ROOT / "target/ministack-venv/bin/python", Path(__file__).with_name("emulator.py")]
        with Process(command, self.folder, self.env | settings) as emulator:
            emulator.expect("Running on")
            yield

    def client(self, service: str) -> Any:
        return self._aws.client(service, endpoint_url=ENDPOINT)

    def start(self, *command: str | Path, env: Mapping[str, str] | None = None) -> Process:
        return Process(command, self.folder, self.env | dict(env or {}))

    def run(self, command: Sequence[str | Path], status: int = 0) -> str:
        """All that it printed. Any other exit status is raised."""
        with self.start(*command) as process:
            ended = process.wait(timeout=COMMAND_SECONDS)
            printed = process.stdout + process.stderr
        if ended != status:
            raise AssertionError(f"{command} ended with {ended}:\n{printed[-6000:]}")
        return printed

    def deploy(self, *arguments: str, status: int = 0, as_own_zips: bool = False) -> str:
        code = []
        if self.release and as_own_zips:
            code = ["--no-build", "-c", f"codeDirectory={self.release}"]
        elif self.release:
            code = ["--release", str(self.release.relative_to(self.folder))]
        return self.run([APP / "deploy", *code, *arguments, "--require-approval", "never"], status)

    def destroy(self, *arguments: str) -> None:
        self.run(["env", "-C", APP, "npx", "cdk", "destroy", "--force", *arguments])

    def outputs(self, stack: str) -> dict[str, str]:
        [found] = self.client("cloudformation").describe_stacks(StackName=stack)["Stacks"]
        return {output["OutputKey"]: output["OutputValue"] for output in found["Outputs"]}

    def roles(self, stack: str) -> dict[str, str]:
        """The name of each function's role, by the manifest's name for the function."""
        pages = self.client("lambda").get_paginator("list_functions").paginate()
        return {
            function["Handler"]: function["Role"].rpartition("/")[2]
            for function in pages.search("Functions[]")
            if function.get("Environment", {}).get("Variables", {}).get("LEASEHOLD_METRICS_STACK") == stack
        }

    def take_verdicts(self) -> list[Any]:
        """Those since the last call."""
        taken = self._verdicts.replace(self._verdicts.with_suffix(".taken"))
        self._verdicts.touch()
        return [json.loads(line) for line in taken.read_text().splitlines()]

    @contextmanager
    def without(self, stack: str, function: str, action: str) -> Iterator[None]:
        iam = self.client("iam")
        policy = {"RoleName": self.roles(stack)[function], "PolicyName": "leasehold"}
        whole = json.dumps(iam.get_role_policy(**policy)["PolicyDocument"])
        if f'"{action}"' not in whole:
            raise AssertionError(f"the role of {function} has no {action}")
        iam.put_role_policy(**policy, PolicyDocument=whole.replace(f'"{action}"', '"none:Nothing"'))
        yield
        iam.put_role_policy(**policy, PolicyDocument=whole)
