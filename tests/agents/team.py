"""A team whose stack is connected to GitHub, and what its people do and see there."""

import json
import re
from pathlib import Path
from typing import Any

from github import APP_ID, BOT, SECRET, GitHub

from harness.dev import Dev
from harness.rsa_key import private_key
from harness.waiting import wait_until


class Script:
    """An agent that speaks JSON Lines. Each start keeps its input, and runs the next of the test's shell scripts."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir()
        self._folder, self._steps = folder, 0
        self.command = [
            "sh",
            "-c",
            'n=$(ls "$0" | grep -c input); read -r line; printf %s "$line" > "$0/new"; mv "$0/new" "$0/input-$n"\n'
            'until [ -e "$0/step-$n" ]; do sleep 0.05; done; . "$0/step-$n"',
            str(folder),
        ]

    def will(self, *scripts: str) -> None:
        for script in scripts:
            (self._folder / "writing").write_text(script)
            (self._folder / "writing").rename(self._folder / f"step-{self._steps}")
            self._steps += 1

    def input(self, number: int) -> Any:
        path = self._folder / f"input-{number}"
        wait_until(path.exists, f"the agent's start number {number}")
        return json.loads(path.read_text())

    @property
    def starts(self) -> int:
        return len(list(self._folder.glob("input-*")))


class People:
    """What they do and see on GitHub."""

    def __init__(self, github: GitHub) -> None:
        self.github = github

    def issue(self, title: str = "Greet the world", body: str = "It is silent.") -> int:
        return int(self.github.call("eve", "POST", "/issues", title=title, body=body)["number"])

    def label(self, number: int, by: str = "mia") -> int:
        self.github.call(by, "POST", f"/issues/{number}/labels", labels=["leasehold"])
        return number

    def say(self, number: int, body: str, by: str = "mia") -> None:
        self.github.call(by, "POST", f"/issues/{number}/comments", body=body)

    def review(self, number: int, body: str, *lines: str, by: str = "mia", event: str = "REQUEST_CHANGES") -> None:
        comments = [{"path": "hello.txt", "position": 1, "body": line} for line in lines]
        self.github.call(by, "POST", f"/pulls/{number}/reviews", body=body, event=event, comments=comments)

    def merge(self, number: int) -> None:
        self.github.call("mia", "PATCH", f"/pulls/{number}", draft=False)
        self.github.call("mia", "PUT", f"/pulls/{number}/merge", merge_method="merge")

    def pulls(self) -> list[Any]:
        return list(self.github.get("/pulls?state=all&direction=asc"))

    def comments(self, number: int) -> list[str]:
        """The app's."""
        pages = (self.github.get(f"/issues/{number}/comments?per_page=100&page={page}") for page in (1, 2))
        return [each["body"] for page in pages for each in page if each["user"]["login"] == BOT]

    def comment(self, number: int, pattern: str) -> str:
        def find() -> str | None:
            return next((body for body in self.comments(number) if re.search(pattern, body, re.DOTALL)), None)

        return wait_until(find, f"a comment with {pattern!r}", every=0.1)


class Team(People):
    def __init__(self, dev: Dev, github: GitHub) -> None:
        super().__init__(github)
        self.dev = dev
        self.agent = dev.api.new_agent("coder")

    def connect(self, *more: str) -> Any:
        repositories = dict.fromkeys(["acme/app", *more], self.agent.removeprefix("/agents/"))
        app = {"appId": APP_ID, "privateKey": private_key(), "webhookSecret": SECRET, "apiUrl": self.github.api_url}
        connection = self.dev.api.call("PUT", "/github", app | {"repositories": repositories})
        self.github.hook_url = self.dev.url + connection["webhookPath"]
        return connection

    def sessions(self) -> list[Any]:
        """Oldest first."""
        return self.dev.api.list_all(f"{self.agent}/sessions", "sessions")[::-1]

    def until(self, status: str, run: int = 1, place: int = 0) -> Any:
        """The session once that run has left it so."""

        def look() -> Any:
            found = self.sessions()[place : place + 1]
            if found and found[0]["status"] == "error" != status:
                raise AssertionError(found[0]["errorMessage"])
            return found and (found[0]["status"], found[0]["lastRun"]["number"]) == (status, run) and found[0]

        session = wait_until(look, f"session {place} to be {status} at run {run}", every=0.1)
        return self.dev.api.get(f"{self.agent}/sessions/{session['sessionId']}")

    def pull(self, place: int = 0) -> Any:
        """Once it is recorded on the session."""
        recorded = wait_until(lambda: [it["pullRequest"] for it in self.sessions()[place:] if it["pullRequest"]], "one")
        return self.github.get(f"/pulls/{recorded[0]['number']}")

    def asked_about(self, person: str, times: int = 1) -> None:
        """Waits until the stack has asked GitHub for the person's rights so often."""

        def count() -> int:
            return sum(f"/collaborators/{person}/permission" in call.path for call in self.github.calls)

        wait_until(lambda: count() >= times, f"a question about {person}")
