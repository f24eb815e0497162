"""GitHub on loopback, laid out as Enterprise Server: `emulate` and `git http-backend` behind one front.

The front adds what the emulator lacks: git, the manifest flow, the list of deliveries, jobs' logs, the true head
of a pull request and its being an issue too, and the refusals of a second one and of a long comment. It can
also misbehave.
"""

import hmac
import html
import json
import re
import socket
import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import parse_qs

import github_spec
import httpx

from harness.git_host import GitHost
from harness.loopback import Reply, Request
from harness.process import Process
from harness.rsa_key import private_key
from harness.waiting import PATIENCE, wait_until

API, REPO = "/api/v3", "/repos/acme/app"
APP_ID, SLUG, SECRET = 7, "fixer", "a webhook secret"
BOT = f"{SLUG}[bot]"
PERMISSIONS = {"metadata": "read", "checks": "read", "actions": "read"}
PERMISSIONS |= {"contents": "write", "issues": "write", "pull_requests": "write"}
EVENTS = ["issues", "issue_comment", "pull_request", "pull_request_review", "check_run"]
# Ada owns the repository's organisation, and Mia may push. Tom may only triage, and Eve is a stranger.
PEOPLE = ("ada", "mia", "tom", "eve")


def json_reply(status: int, body: object, **headers: str) -> Reply:
    return Reply(status, json.dumps(body).encode(), {name.replace("_", "-"): text for name, text in headers.items()})


def invalid(message: str) -> Reply:
    return json_reply(422, {"message": "Validation Failed", "errors": [{"message": message}]})


@dataclass
class Delivery:
    event: str
    payload: Any
    guid: str = field(default_factory=lambda: str(uuid.uuid4()))


class GitHub(GitHost):
    """`meddle(request, forward)` answers each of the stack's calls, and `on_event` is given each new delivery."""

    def __init__(self, root: Path) -> None:
        super().__init__(root)
        self.api_url = self.url + API
        (root / "acme").mkdir()
        self.app = self.repository({"README.md": "Hello\n"}, "acme/app")
        self.hook_url = ""
        self.deliveries: list[Delivery] = []
        self.attempts: list[dict[str, Any]] = []
        self.calls: list[Request] = []
        self.faults: list[str] = []
        self.tokens: dict[str, Any] = {}
        self.logs: dict[int, str] = {}
        self.manifests: list[tuple[str, Any]] = []
        self.meddle: Callable[[Request, Callable[[], Reply]], Reply] = lambda _, forward: forward()
        self.on_event: Callable[[Delivery], object] = self.deliver
        self.shows_true_head = True
        self._checks: list[Any] = []
        self._http = httpx.Client(timeout=PATIENCE, trust_env=False)
        self._start_emulator()
        self.call("ada", "PUT", "/collaborators/mia", permission="push")
        self.call("ada", "PUT", "/collaborators/tom", permission="triage")

    def _start_emulator(self) -> None:
        app = {"app_id": APP_ID, "slug": SLUG, "name": "Fixer", "private_key": private_key(), "events": EVENTS}
        app |= {"permissions": PERMISSIONS, "webhook_url": f"{self.url}/events", "webhook_secret": SECRET}
        app |= {"installations": [{"installation_id": 70, "account": "acme"}]}
        seed = {
            "users": [{"login": login} for login in PEOPLE],
            "orgs": [{"login": "acme", "members": [{"login": "ada", "role": "admin"}]}],
            "repos": [{"owner": "acme", "name": name} for name in ("app", "other")],
            "apps": [app],
        }
        tokens = {login: {"login": login, "scopes": ["repo"]} for login in PEOPLE}
        (self.root / "seed.json").write_text(json.dumps({"tokens": tokens, "github": seed}))
        with socket.create_server(("127.0.0.1", 0)) as free:
            port = str(free.getsockname()[1])
        flags = ["--service", "github", "--port", port, "--seed", "seed.json", "--base-url", self.url]
        self._emulator = Process(["emulate", "start", *flags], self.root)
        self._emulator_url = f"http://127.0.0.1:{port}"

        def is_up() -> bool:
            self._emulator.ensure_running()
            try:
                return self._http.get(self._emulator_url + REPO).is_success
            except httpx.ConnectError:
                return False

        wait_until(is_up, "the emulator to start")

    def close(self) -> None:
        self._emulator.kill()
        super().close()

    def call(self, person: str, method: str, path: str, **body: object) -> Any:
        """A person's call about the repository."""
        headers = {"authorization": f"Bearer {person}"}
        reply = self._http.request(method, self._emulator_url + REPO + path, json=body or None, headers=headers)
        if not reply.is_success:
            raise AssertionError(f"{method} {path} answered {reply.status_code}: {reply.text}")
        return reply.json() if reply.content else None

    def get(self, path: str) -> Any:
        return self.call("ada", "GET", path)

    def make_app(self, address: str) -> Any:
        """A person's browser takes the form at `address` to GitHub, and comes back. Returns the manifest."""
        with httpx.Client(follow_redirects=True, trust_env=False) as browser:
            action, manifest = map(html.unescape, re.findall(r'(?:action|value)="([^"]*)"', browser.get(address).text))
            stray = browser.get(json.loads(manifest)["redirect_url"] + "?code=x&state=y")
            if "not the answer" not in stray.text:
                raise AssertionError(f"an answer with another state was taken: {stray.text}")
            browser.post(action, data={"manifest": manifest})
        return json.loads(manifest)

    def fail_check(self, commit: str, name: str, log: str) -> None:
        run = self.call("ada", "POST", "/check-runs", name=name, head_sha=commit, status="in_progress")
        self.logs[run["id"]] = log
        self._checks.append(run | {"status": "completed", "conclusion": "failure"})
        self.call("ada", "PATCH", f"/check-runs/{run['id']}", status="completed", conclusion="failure")

    def send(self, event: str, body: bytes, secret: str = SECRET, guid: str = "") -> httpx.Response:
        signature = hmac.new(secret.encode(), body, "sha256").hexdigest()
        headers = {"x-github-event": event, "x-github-delivery": guid, "x-hub-signature-256": f"sha256={signature}"}
        return self._http.post(self.hook_url, content=body, headers=headers)

    def deliver(self, delivery: Delivery, arrives: bool = True) -> None:
        body = json.dumps(delivery.payload).encode()
        status = self.send(delivery.event, body, guid=delivery.guid).status_code if arrives else 502
        attempt = {"id": len(self.attempts) + 1, "guid": delivery.guid, "status_code": status, "event": delivery.event}
        attempt |= {"action": delivery.payload.get("action"), "delivered_at": datetime.now(UTC).isoformat()}
        attempt["redelivery"] = any(each["guid"] == delivery.guid for each in self.attempts)
        self.attempts.append(attempt)

    def admits(self, request: Request, token: str) -> bool:
        scope = self.tokens.get(token, {})
        levels = ["write"] if "git-receive-pack" in request.path else ["read", "write"]
        return scope.get("repositories") == ["app"] and scope.get("permissions", {}).get("contents") in levels

    def answer(self, request: Request) -> Reply:
        path, _, query = request.path.partition("?")
        if path == "/events":
            self.deliveries.append(delivery := Delivery(request.headers["x-github-event"], json.loads(request.body)))
            if "issue" in delivery.payload and self._is_pull(delivery.payload["issue"]["number"]):
                delivery.payload["issue"]["pull_request"] = {}
            if self.hook_url:
                self.on_event(delivery)
            return Reply(200)
        if path.endswith("/settings/apps/new"):
            manifest = json.loads(parse_qs(request.body.decode())["manifest"][0])
            self.manifests.append((path, manifest))
            return Reply(302, headers={"location": f"{manifest['redirect_url']}?code=the-code&{query}"})
        if path.startswith("/stored-logs/"):
            self.faults += ["a token was sent to the store of logs"] * ("authorization" in request.headers)
            return Reply(200, self.logs[int(path.rpartition("/")[2])].encode())
        if not path.startswith(API):
            return super().answer(request)
        self.calls.append(request)
        self.faults += github_spec.faults(request, API)
        return self.meddle(request, lambda: self._lacking(request) or self._emulated(request))

    def _lacking(self, request: Request) -> Reply | None:
        route = f"{request.method} {request.path.removeprefix(API).replace(REPO, '').partition('?')[0]}"
        body = json.loads(request.body or b"{}")
        if len(body.get("body", "")) > 65536:
            return invalid("body is too long (maximum is 65536 characters)")
        if route == "POST /pulls" and any(pull["head"]["ref"] == body["head"] for pull in self.get("/pulls")):
            return invalid(f"A pull request already exists for acme:{body['head']}.")
        if route == "POST /pulls" and body["base"] not in self.app.branches():
            return json_reply(422, {"message": "Validation Failed", "errors": [{"field": "base", "code": "invalid"}]})
        if route == "POST /app-manifests/the-code/conversions":
            app = {"id": APP_ID, "slug": SLUG, "html_url": f"{self.url}/github-apps/{SLUG}"}
            return json_reply(201, app | {"pem": private_key(), "webhook_secret": SECRET})
        if (found := re.fullmatch(r"GET /issues/(\d+)", route)) and self._is_pull(int(found[1])):
            return json_reply(200, self.get(f"/pulls/{found[1]}"))
        if route == "GET /users/acme":
            return json_reply(200, {"login": "acme", "type": "Organization"})
        if route == "GET /app/hook/deliveries":
            return json_reply(200, self.attempts[::-1])
        if found := re.fullmatch(r"POST /app/hook/deliveries/(\d+)/attempts", route):
            guid = self.attempts[int(found[1]) - 1]["guid"]
            self.deliver(next(delivery for delivery in self.deliveries if delivery.guid == guid))
            return json_reply(202, {})
        if found := re.fullmatch(r"GET /actions/jobs/(\d+)/logs", route):
            return Reply(302, headers={"location": f"{self.url}/stored-logs/{found[1]}"})
        if self.shows_true_head and (found := re.fullmatch(r"GET /commits/(\w+)/check-runs", route)):
            return json_reply(200, {"check_runs": [run for run in self._checks if run["head_sha"] == found[1]]})
        return None

    def _is_pull(self, number: int) -> bool:
        return self._http.get(f"{self._emulator_url}{REPO}/pulls/{number}").is_success

    def _emulated(self, request: Request) -> Reply:
        headers = {name: request.headers.get(name, "") for name in ("authorization", "content-type")}
        url = self._emulator_url + request.path.removeprefix(API)
        reply = self._http.request(request.method, url, content=request.body, headers=headers)
        answer = reply.json()
        if url.endswith("/access_tokens") and reply.is_success:
            self.tokens[answer["token"]] = json.loads(request.body)
        for pull in answer if isinstance(answer, list) else [answer]:
            if self.shows_true_head and pull.get("head", {}).get("ref") in self.app.branches():
                pull["head"]["sha"] = self.app.tip(pull["head"]["ref"])
        return json_reply(reply.status_code, answer, **{k: v for k, v in reply.headers.items() if k == "link"})
