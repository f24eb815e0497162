"""The manual's pages, and a reader who types their commands as they are written."""

import os
import re
import sys
import tempfile
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from .paths import ROOT, binary
from .process import Process, sandbox_env
from .waiting import wait_until

PAGES = [ROOT / "README.md", ROOT / "events/README.md", *sorted(ROOT.glob("docs/**/*.md"))]
FENCE = re.compile(r"^( *)```(\w*)\n(.*?)^\1```$", re.MULTILINE | re.DOTALL)
# What differs from one run to the next: ids, and the time at the start of a line.
VARYING = re.compile(r"(?<=_)[0-9a-f]{32}|^\d\d:\d\d:\d\d", re.MULTILINE)
# A worker in the background prints these among the other lines, in no fixed order.
OF_A_WORKER = re.compile(r"^(Worker wkr_\w+ is waiting|ses_\w+: ).*\n", re.MULTILINE)


@dataclass
class Block:
    language: str
    text: str
    # The paragraph before it.
    lead: str
    # The `text` block that follows it with no words between.
    output: str | None = None


def blocks(page: Path) -> list[Block]:
    markdown, end = page.read_text(), 0
    found: list[Block] = []
    for fence in FENCE.finditer(markdown):
        lead, end = markdown[end : fence.start()].strip().rpartition("\n\n")[2], fence.end()
        if fence[2] == "text" and found and not lead:
            found[-1].output = fence[3]
        else:
            found.append(Block(fence[2], fence[3], lead))
    return found


def prose(page: Path) -> str:
    return FENCE.sub("", page.read_text())


def shows(shown: str, printed: str) -> bool:
    """Whether a page's output is what was printed. `…` stands for any lines, or for any part of one."""
    lines = VARYING.sub("#", shown).splitlines()
    patterns = [r"(?:.*\n)*" if it == "…" else ".*".join(map(re.escape, it.split("…"))) + "\n" for it in lines]
    return re.fullmatch("".join(patterns), VARYING.sub("#", OF_A_WORKER.sub("", printed))) is not None


class Reader:
    """Goes through a page at one terminal. Each method uses up the first block that has the given words.

    `stand_ins` replaces what cannot be typed here, such as a real host's name, in commands and in their output.
    """

    def __init__(
        self,
        page: str,
        folder: Path,
        env: Mapping[str, str] | None = None,
        stand_ins: Mapping[str, str] | None = None,
    ) -> None:
        self.page, self.folder = page, folder / "work"
        self.folder.mkdir(exist_ok=True)
        self._left, self._stand_ins = blocks(ROOT / page), dict(stand_ins or {})
        for words in self._stand_ins:
            if not any(words in block.text for block in self._left):
                raise AssertionError(f"{page} no longer has {words!r}, so its stand-in would not be used")
        path = f"{binary('leasehold').parent}:{Path(sys.executable).parent}:{os.environ['PATH']}"
        self._env = sandbox_env(folder) | {"PATH": path} | dict(env or {})
        self._scripts = Path(tempfile.mkdtemp(prefix="scripts-", dir=folder))
        self._running = ExitStack()
        # One shell runs every block, so that its variables and background jobs last.
        os.mkfifo(keys := self._scripts / "keys")
        self._keys = self._running.enter_context(keys.open("r+b", buffering=0))
        loop = 'cd "$1"; while read -r _block <&3; do . "$_block" >"$_block.out" 2>&1; : >"$_block.done"; done 3<"$0"'
        self._shell = self._bash(loop, keys, self.folder)

    def _bash(self, script: str, *arguments: Path) -> Process:
        command: list[str | Path] = ["bash", "-eo", "pipefail", "-c", script, *arguments]
        return self._running.enter_context(Process(command, self._scripts, self._env))

    def _take(self, words: str, in_lead: bool = False) -> Block:
        for place, block in enumerate(self._left):
            if words in (block.lead if in_lead else block.text):
                return self._left.pop(place)
        raise AssertionError(f"{self.page} has no further block with {words!r}")

    def _here(self, text: str) -> str:
        for words, stand_in in self._stand_ins.items():
            text = text.replace(words, stand_in)
        return text

    def run(self, words: str) -> str:
        """Returns what the block printed, after holding that to the output that the page shows."""
        block = self._take(words)
        script = self._scripts / f"block-{len(self._left)}"
        script.write_text(self._here(block.text))
        self._keys.write(bytes(script) + b"\n")
        done = script.with_suffix(".done")
        try:
            wait_until(lambda: done.exists() or not self._shell.running, "it to end")
        finally:
            printed = script.with_suffix(".out").read_text()
            if not done.exists():
                raise AssertionError(f"{self.page}: this did not succeed:\n{block.text}\n{printed}")
        if block.output is not None and not shows(self._here(block.output), printed):
            raise AssertionError(f"{self.page} shows:\n{block.output}\nbut this was printed:\n{printed}")
        return printed

    def start(self, words: str, until: str = "Press Ctrl-C") -> Process:
        """Runs the block in a terminal of its own, and returns once it has printed `until`."""
        process = self._bash('cd "$0"; ' + self._here(self._take(words).text).strip(), self.folder)
        process.expect(until)
        return process

    def save(self, name: str) -> Path:
        """Writes the block that the page says to save under this name."""
        (file := self.folder / name).write_text(self._take(f"`{name}`", in_lead=True).text)
        return file

    def cannot_run(self, reasons: Mapping[str, str]) -> None:
        """Passes over the blocks that have an entry's words, of which there must be one. Its value is the reason."""
        for words in reasons:
            self._take(words)
            self._left = [block for block in self._left if words not in block.text]

    def finish(self) -> None:
        if self._left:
            left = "\n".join(block.text for block in self._left)
            raise AssertionError(f"these blocks of {self.page} were neither run nor listed:\n{left}")

    def close(self) -> None:
        self._running.close()
