"""Caps on a process's memory and CPU time, and what it has used of each. Linux only."""

import re
import time
from collections.abc import Sequence
from pathlib import Path
from resource import RLIMIT_CORE, RLIMIT_CPU, RLIMIT_DATA, prlimit

from .dev import Dev

MB = 2**20
STACK_MEMORY = 512 * MB
# For a worker or another command.
COMMAND_MEMORY = 256 * MB
CPU_SECONDS = 120

# RLIMIT_DATA counts what is mapped, used or not. mimalloc would map 1 GB at its start and never ask for more.
SMALL_ARENAS = {"MIMALLOC_ARENA_RESERVE": "32MiB"}


def capped(memory: int = COMMAND_MEMORY) -> list[str]:
    """Goes before a command. Each of its children gets the same caps."""
    variables = [f"{name}={value}" for name, value in SMALL_ARENAS.items()]
    return ["env", *variables, "prlimit", f"--data={memory}", f"--cpu={CPU_SECONDS}", "--core=0"]


def cap(pid: int, memory: int) -> None:
    for resource, most in ((RLIMIT_DATA, memory), (RLIMIT_CPU, CPU_SECONDS), (RLIMIT_CORE, 0)):
        prlimit(pid, resource, (most, most))


def capped_dev(folder: Path, flags: Sequence[str] = (), memory: int = STACK_MEMORY) -> Dev:
    dev = Dev(folder, flags, SMALL_ARENAS)
    cap(dev.process.pid, memory)
    return dev


def memory(pid: int, field: str) -> int:
    """In bytes. `VmData` is what the cap counts, `VmRSS` what is in use, and `VmHWM` the peak of that."""
    (kilobytes,) = re.findall(rf"^{field}:\s+(\d+) kB", Path(f"/proc/{pid}/status").read_text(), re.MULTILINE)
    return int(kilobytes) * 1024


def cpu_seconds(pid: int) -> float:
    """Of all its threads, and none of its children. The clock is the one that `clock_getcpuclockid` names."""
    return time.clock_gettime(~pid << 3 | 2)
