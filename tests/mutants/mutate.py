"""Builds one copy of the source with every mutant in it, and runs each mutant's check with that mutant chosen."""

import argparse
import json
import os
import re
import shutil
import subprocess
import sys
import tomllib
from dataclasses import dataclass, field
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
WORK = ROOT / "target/mutants"
SOURCE, BIN = WORK / "source", WORK / "bin"
INVARIANTS = set(range(1, 14))
MOST_SEEDS = 6


@dataclass
class Mutant:
    name: str
    invariant: int
    file: str
    find: str
    replace: str
    check: str
    report: str
    released: bool = False
    append: dict[str, str] = field(default_factory=dict)


def load() -> list[Mutant]:
    """Refuses a list that no longer fits the source, or leaves an invariant out."""
    listed = tomllib.loads((ROOT / "tests/mutants/mutants.toml").read_text())
    mutants = [Mutant(name, **fields) for name, fields in listed.items()]
    for mutant in mutants:
        if (places := (ROOT / mutant.file).read_text().count(mutant.find)) != 1:
            sys.exit(f"{mutant.name}: {mutant.file} has {mutant.find!r} {places} times, and must have it once")
    if missing := INVARIANTS - {mutant.invariant for mutant in mutants}:
        sys.exit(f"no mutant breaks invariants {sorted(missing)}")
    return mutants


def mutated(mutants: list[Mutant]) -> dict[str, bytes]:
    names = subprocess.check_output(["git", "ls-files", "-z", "--cached", "--others", "--exclude-standard"], cwd=ROOT)
    paths = [ROOT / name for name in names.decode().split("\0") if name]
    paths += [linked for path in paths if path.is_symlink() for linked in path.rglob("*")]
    files = {str(path.relative_to(ROOT)): path.read_bytes() for path in paths if path.is_file()}
    # Another version keeps these crates apart from the real ones, and shares the dependencies' builds.
    files["Cargo.toml"] = re.sub(rb'(?m)^version = "(.*)"', rb'version = "\1+mutant"', files["Cargo.toml"])
    for mutant in mutants:
        # A file, since the worker and the tests' sandboxes do not pass variables on.
        on = f"std::fs::exists({json.dumps(str(WORK / 'chosen' / mutant.name))}).is_ok_and(|is_there| is_there)"
        replacement = re.sub(r"\bON\b", on, mutant.replace)
        files[mutant.file] = files[mutant.file].replace(mutant.find.encode(), replacement.encode())
        for name, code in mutant.append.items():
            files[name] += code.encode()
    return files


def build(mutants: list[Mutant]) -> None:
    for name, contents in mutated(mutants).items():
        path = SOURCE / name
        if not path.exists() or path.read_bytes() != contents:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(contents)
    targets = ["--test", "it", "--test", "invariants", "--bin", "leasehold", "--bin", "leasehold-simulation"]
    command = ["cargo", "build", "--workspace", *targets, "--message-format", "json-render-diagnostics"]
    built = subprocess.check_output([*command, "--target-dir", ROOT / "target"], cwd=SOURCE, text=True)
    BIN.mkdir(exist_ok=True)
    for artifact in map(json.loads, built.splitlines()):
        if artifact.get("executable"):
            # Moved, so that no mutant is left where the real command is looked for.
            shutil.move(artifact["executable"], BIN / artifact["target"]["name"])


def commands(check: str) -> list[list[str | Path]]:
    """Any one of them may catch the mutant."""
    match check.split():
        case ["model"]:
            return [[BIN / "invariants", "exhaustive::", "launches::"]]
        case ["simulation"]:
            return [[BIN / "leasehold-simulation", f"--first={seed}"] for seed in range(1, MOST_SEEDS + 1)]
        case ["it", test]:
            return [[BIN / "it", test]]
        case ["clients", test]:
            return [[sys.executable, "-m", "pytest", "-x", f"tests/clients/{test}"]]
    sys.exit(f"there is no such check as {check!r}")


def run(command: list[str | Path], chosen: str | None) -> tuple[bool, str]:
    shutil.rmtree(WORK / "chosen", ignore_errors=True)
    (WORK / "chosen" / (chosen or "none")).mkdir(parents=True)
    env = os.environ | {"LEASEHOLD_BIN_DIR": str(BIN)}
    done = subprocess.run(command, cwd=ROOT, env=env, text=True, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
    return done.returncode == 0, done.stdout


def catch(mutant: Mutant, sound: set[str]) -> str | None:
    """The line that reports it. `sound` has the commands that are known to pass with no mutant."""
    for command in commands(mutant.check):
        has_passed, output = run(command, mutant.name)
        (WORK / f"{mutant.name}.log").write_text(output)
        report = next((line for line in output.splitlines() if re.search(mutant.report, line)), None)
        if has_passed or not report:
            continue
        if str(command) not in sound and not (control := run(command, None))[0]:
            sys.exit(f"{control[1]}\n{mutant.check} fails with no mutant")
        sound.add(str(command))
        return report.strip("= ")[:100]
    return None


def main() -> None:
    parser = argparse.ArgumentParser(prog="tests/mutate", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="MUTANT", help="only these")
    parser.add_argument("--list", action="store_true", help="only see that each still fits the source")
    arguments, mutants = parser.parse_args(), load()
    if unknown := set(arguments.names) - {mutant.name for mutant in mutants}:
        parser.error(f"there is no mutant named {', '.join(sorted(unknown))}")
    if arguments.list:
        print(f"{len(mutants)} mutants, {sum(mutant.released for mutant in mutants)} of them faults of a release")
        return
    build(mutants)
    sound: set[str] = set()
    missed = []
    for mutant in mutants:
        if mutant.name in arguments.names or not arguments.names:
            report = catch(mutant, sound)
            print(f"{mutant.invariant:>2} {mutant.name}: {report or 'NOT CAUGHT'}", flush=True)
            missed += [] if report else [mutant.name]
    if missed:
        sys.exit(f"not caught: {', '.join(missed)}")


if __name__ == "__main__":
    main()
