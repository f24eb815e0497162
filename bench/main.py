"""Builds what is needed, runs each measure apart from the others, and prints the table."""

import argparse
import sys
import tempfile
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path

from harness.paths import ROOT
from measures import (
    cold_start,
    contention,
    dashboard,
    doorbell,
    fairness,
    footprint,
    handoff,
    launch,
    limits,
    price,
    repository,
    requests,
    scaling,
    throughput,
    waiting,
    worker,
)
from rig import report
from rig.build import Build
from rig.report import Row, Skipped
from rig.trial import Trial

MEASURES: dict[str, Callable[[Trial], Iterator[Row]]] = {
    "cold-start": cold_start.measure,
    "memory": footprint.memory,
    "zip": footprint.zips,
    "round-trips": requests.round_trips,
    "write-units": requests.renewal_units,
    "price": price.measure,
    "waiting": waiting.measure,
    "cancel": doorbell.cancel,
    "batching": doorbell.batching,
    "fleet": doorbell.fleet,
    "handoff": handoff.measure,
    "launch": launch.measure,
    "contention": contention.measure,
    "scaling": scaling.measure,
    "limits": limits.measure,
    "fairness": fairness.measure,
    "dashboard": dashboard.measure,
    "throughput": throughput.against_replay,
    "pg-boss": throughput.against_pg_boss,
    "worker": worker.under_load,
    "repository": repository.measure,
    "command-size": worker.command_size,
}


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="bench/run", description="Measures speed and cost.")
    parser.add_argument("--quick", action="store_true", help="tiny sizes, to see that the benchmark works")
    parser.add_argument("--only", metavar="NAME,...", help=f"some of: {', '.join(MEASURES)}")
    parser.add_argument("--write", action="store_true", help="put the rows in docs/performance.md")
    given = parser.parse_args()
    if given.write and (given.quick or not Build.is_release()):
        parser.error("--write takes a run at full size, with LEASEHOLD_BIN_DIR unset or a `release` folder")
    given.only = given.only.split(",") if given.only else list(MEASURES)
    if unknown := [name for name in given.only if name not in MEASURES]:
        parser.error(f"no such measure: {', '.join(unknown)}")
    return given


def run(name: str, build: Build, quick: bool) -> Iterator[Row]:
    began = time.monotonic()
    try:
        # Under target/, because the system's temporary folder may be in memory.
        with tempfile.TemporaryDirectory(prefix="bench-", dir=ROOT / "target") as folder, ExitStack() as owned:
            yield from MEASURES[name](Trial(build, Path(folder), owned, quick))
    except Skipped as reason:
        yield Row.skipped(f"`{name}`", reason)
    except Exception as error:
        traceback.print_exc()
        yield Row.failed(f"`{name}`", error)
    print(f"{name} took {time.monotonic() - began:.0f} s", file=sys.stderr)


def main() -> int:
    given = arguments()
    build = Build()
    rows = [row for name in given.only for row in run(name, build, given.quick)]
    print(report.table(rows))
    if given.quick or not Build.is_release():
        print("\nThese figures are not from a full run on release builds.")
    if any(row.verdict == report.FAILED for row in rows):
        return 1
    if given.write:
        report.write(rows, is_whole=given.only == list(MEASURES))
    return 0


if __name__ == "__main__":
    sys.exit(main())
