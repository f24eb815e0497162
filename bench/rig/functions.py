"""The Lambda binaries, each a process behind a stand-in Runtime API, over the data that a `leasehold dev` left."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

import httpx

from harness.agents_api import AgentsApi
from harness.dev import Dev
from harness.gateway import Gateway
from harness.lambda_stack import BINARIES, QUEUES
from harness.runtime_api import FunctionConfig, LambdaFunction
from lambda_events import ACCOUNT, REGION, Json, schedule_event, sqs_event

from .recorder import Call, Recorder
from .trial import Trial

NAME = "leasehold"


class Functions:
    """Ends `dev` and takes over its table. `api` starts each function when it is first called."""

    def __init__(self, trial: Trial, dev: Dev) -> None:
        self._trial, self._dev = trial, dev
        jwks = dev.http.get("/.well-known/jwks.json").content
        dev.kill()
        port = trial.emulator(dev.data / "table.db")
        self.aws = trial.owned.enter_context(Recorder(port, (dev.data / "secret").read_text(), jwks))
        timers = self.aws.ask("AmazonSQS.GetQueueUrl", {"QueueName": f"{NAME}-timers"})["QueueUrl"]
        self._queue_prefix: str = timers.removesuffix("timers")
        self.started: dict[str, LambdaFunction] = {}
        # The calls that each invocation made, by function.
        self.invocations: list[tuple[str, list[Call]]] = []
        self.api = self.api_over(self.invoke)
        # For the functions that have yet to start. No worker connects, so nothing is posted to this doorbell.
        self.environment = {"LEASEHOLD_DOORBELL_URL": self.aws.url.replace("http", "ws", 1)}

    def config(self, name: str) -> FunctionConfig:
        environment = {
            "AWS_ENDPOINT_URL": self.aws.url,
            "LEASEHOLD_TABLE": NAME,
            "LEASEHOLD_BUS": NAME,
            "LEASEHOLD_SECRET_ARN": NAME,
            "LEASEHOLD_METRICS_STACK": NAME,
            "LEASEHOLD_LANE_QUEUE_URL_PREFIX": f"{self._queue_prefix}lane-",
            "LEASEHOLD_OIDC_ISSUER": "urn:leasehold:local",
            "LEASEHOLD_OIDC_AUDIENCES": "leasehold",
            "LEASEHOLD_OIDC_ALGORITHMS": "EdDSA",
            "LEASEHOLD_OIDC_JWKS_URL": f"{self.aws.url}/jwks",
        }
        queues = {f"LEASEHOLD_{queue.upper()}_QUEUE_URL": self._queue_prefix + queue for queue in QUEUES}
        return FunctionConfig(name, environment | queues | self.environment)

    def bootstrap(self, name: str) -> Path:
        return self._trial.build.function(BINARIES[name], self._trial.folder)

    def start(self, name: str) -> LambdaFunction:
        function = LambdaFunction(self.bootstrap(name), self.config(name), self._trial.folder)
        return self._trial.owned.enter_context(function)

    def api_over(self, invoke: Callable[[str, Json], Any]) -> AgentsApi:
        http = httpx.Client(transport=Gateway(invoke), base_url="https://gateway.invalid", trust_env=False)
        return AgentsApi(http, self._dev.user_token, self._dev.workspace_id)

    def invoke(self, name: str, event: Json) -> Any:
        if name not in self.started:
            self.started[name] = self.start(name)
        reply = self.started[name].invoke(event)
        self.invocations.append((name, self.aws.take()))
        return reply

    def sweep(self) -> None:
        self.invoke("sweeper", schedule_event())

    def drain(self) -> None:
        """Does the work of the event source mappings. A queue comes before those that its function feeds."""
        for name, queue in QUEUES.items():
            url = self._queue_prefix + name
            receive = {"QueueUrl": url, "MaxNumberOfMessages": queue["batchSize"]}
            while messages := self.aws.ask("AmazonSQS.ReceiveMessage", receive).get("Messages"):
                batch = [(message["MessageId"], message["Body"]) for message in messages]
                event = sqs_event(f"arn:aws:sqs:{REGION}:{ACCOUNT}:{NAME}-{name}", batch)
                if self.invoke(queue["consumer"], event)["batchItemFailures"]:
                    raise RuntimeError(f"a message on {name} failed: {self.started[queue['consumer']].process.stdout}")
                for message in messages:
                    self.aws.ask(
                        "AmazonSQS.DeleteMessage", {"QueueUrl": url, "ReceiptHandle": message["ReceiptHandle"]}
                    )

    def peak_megabytes(self) -> dict[str, float]:
        """The most that each started function has had resident."""
        peaks = {}
        for name, function in self.started.items():
            (kibibytes,) = re.findall(r"VmHWM:\s*(\d+)", Path(f"/proc/{function.process.pid}/status").read_text())
            peaks[name] = int(kibibytes) / 1024
        return peaks
