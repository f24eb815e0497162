"""The table of results."""

import os
import platform
import re
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

from harness.paths import ROOT

PAGE = ROOT / "docs/performance.md"
FAILED = "failed"


class Skipped(Exception):
    """Something that a measure needs is not on this machine."""


@dataclass(frozen=True)
class Row:
    measure: str
    figure: str
    target: str = ""
    verdict: str = ""

    @classmethod
    def at_most(cls, measure: str, value: float, limit: float, unit: str = "", detail: str = "") -> Self:
        verdict = "met" if value <= limit else _missed(value / limit - 1)
        return cls(measure, _figure(value, unit, detail), f"at most {limit:g}{unit}", verdict)

    @classmethod
    def at_least(cls, measure: str, value: float, limit: float, unit: str = "", detail: str = "") -> Self:
        verdict = "met" if value >= limit else _missed(1 - value / limit)
        return cls(measure, _figure(value, unit, detail), f"at least {limit:g}{unit}", verdict)

    @classmethod
    def skipped(cls, measure: str, reason: Skipped) -> Self:
        return cls(measure, str(reason), verdict="skipped")

    @classmethod
    def failed(cls, measure: str, error: Exception) -> Self:
        return cls(measure, " ".join(f"{type(error).__name__}: {error}".split())[:200], verdict=FAILED)


def _missed(share: float) -> str:
    return f"missed by {share:.0%}" if share >= 0.01 else "missed by under 1%"


def _figure(value: float, unit: str, detail: str) -> str:
    return f"{value:.3g}{unit}" + (f" ({detail})" if detail else "")


def table(rows: Sequence[Row]) -> str:
    cells = [(row.measure, row.figure.replace("|", r"\|"), row.target, row.verdict) for row in rows]
    lines = ["| Measure | Figure | Target | Result |", "|---|---|---|---|"]
    return "\n".join(lines + [f"| {' | '.join(line)} |" for line in cells])


def _machine() -> str:
    model = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") / 2**30
    rust, node = (subprocess.check_output([tool, "--version"], text=True).split() for tool in ("rustc", "node"))
    return (
        f"{len(os.sched_getaffinity(0))} cores of {model[1] if model else platform.machine()}, {memory:.0f} GiB, "
        f"Linux, Rust {rust[1]}, Node {node[0].removeprefix('v')}"
    )


def write(rows: Sequence[Row], is_whole: bool) -> None:
    """A part of the benchmark replaces its own rows, and leaves the others."""
    before, opening, rest = PAGE.read_text().partition("<!-- results -->\n")
    old, closing, after = rest.partition("<!-- /results -->\n")
    if not closing:
        raise ValueError(f"{PAGE} has no place marked for the results")
    kept = [] if is_whole else [line for line in old.splitlines() if line.startswith("|")]
    lines = "\n".join({line.split("|")[1]: line for line in kept + table(rows).splitlines()}.values())
    PAGE.write_text(f"{before}{opening}From `bench/run --write` on {_machine()}.\n\n{lines}\n{closing}{after}")
