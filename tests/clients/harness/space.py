"""A workspace of its own for one test, in a stack that many share."""

import re
import sqlite3
from collections.abc import Iterable
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import Any

import httpx

from . import caps
from .agents_api import AgentsApi
from .dev import Dev
from .sizes import compact
from .worker import Worker


class Space:
    """Each thing is made when it is first named. A path is whole, or relative to the workspace."""

    def __init__(self, dev: Dev) -> None:
        self.dev = dev
        self.id: str = dev.api.post("/api/v1/workspaces", name="Limits")["workspaceId"]
        self.api = AgentsApi(dev.http, dev.user_token, self.id)
        self.key: str = self.api.post("/api-keys", name="limits")["key"]

    def send(self, method: str, path: str, body: bytes | Iterable[bytes] = b"", **headers: str) -> httpx.Response:
        """To any of the APIs, with the credential that it takes."""
        if path.startswith(("/v1/", "/v3/", "/work/", "/api/v1/cloud/")):
            token = self.key
        elif path.startswith(("/api/sessions/", "/api/workers/")):
            token = self.environment_key
        else:
            token, path = self.dev.user_token, f"/api/v1/workspaces/{self.id}{path}"
        sent = {"authorization": f"Bearer {token}"} | {name.replace("_", "-"): it for name, it in headers.items()}
        return self.dev.http.request(method, path, content=body, headers=sent)

    def get(self, path: str) -> Any:
        return self.send("GET", path).raise_for_status().json()

    def post(self, path: str, **fields: object) -> httpx.Response:
        return self.send("POST", path, compact(fields))

    def create(self, path: str, **fields: object) -> Any:
        reply = self.post(path, **fields)
        if not reply.is_success:
            raise AssertionError(f"POST {path} answered {reply.status_code}: {reply.text}")
        return reply.json()

    def start_worker(self, folder: Path, *flags: str, memory: int = caps.COMMAND_MEMORY) -> Worker:
        """A capped `leasehold worker` for `agent`."""
        env = {"LEASEHOLD_WORKSPACE": self.id}
        return Worker(self.dev, self.agent, folder, flags, env=env, under=caps.capped(memory))

    def stored(self) -> dict[tuple[str, str], str]:
        """The version of each of the workspace's items, from the table itself: an orphan shows in no API."""
        query = "SELECT pk, sk, json_extract(item_json, '$.v.S') FROM leasehold WHERE pk LIKE ?"
        with closing(sqlite3.connect(f"file:{self.dev.data}/table.db?mode=ro", uri=True)) as table:
            rows = table.execute(query, [f"%{self.id.partition('_')[2]}%"]).fetchall()
        return {(pk, sk): version for pk, sk, version in rows}

    @cached_property
    def agent_id(self) -> str:
        return str(self.create("/agents", name="tester")["agentId"])

    @property
    def agent(self) -> str:
        return f"/agents/{self.agent_id}"

    @cached_property
    def worker(self) -> str:
        return self.api.new_worker(self.agent)

    @cached_property
    def session_id(self) -> str:
        return str(self.create(f"{self.agent}/sessions", prompt="Go.", conversation=True)["sessionId"])

    @property
    def session(self) -> str:
        return f"{self.agent}/sessions/{self.session_id}"

    @property
    def held(self) -> str:
        """Where the worker writes to `session`, under `claim`."""
        return f"{self.worker}/sessions/{self.session_id}"

    @cached_property
    def claim(self) -> str:
        return str(self.create(f"{self.held}/claim")["claimId"])

    @cached_property
    def environment(self) -> str:
        return str(self.create("/environments", name="pool")["environmentId"])

    @cached_property
    def environment_key(self) -> str:
        return str(self.create(f"/environments/{self.environment}/keys")["key"])

    @cached_property
    def work_session(self) -> str:
        fields = {"agent": self.agent_id, "environment_id": self.environment}
        return str(self.create("/work/v1/sessions", **fields)["id"])

    @cached_property
    def v1_session(self) -> str:
        return str(self.create("/v1/sessions", agent_id=self.agent_id)["id"])

    @cached_property
    def polled(self) -> str:
        """The id of a session that a worker of the Runtime API is running."""
        worker = self.create("/api/workers/register", hostname="box")["workerId"]
        self.create(f"{self.agent}/sessions", prompt="Go.", environmentId=self.environment)
        (item,) = self.get(f"/api/workers/{worker}/poll")["work"]
        self.create(f"/api/sessions/{item['sessionId']}/status", status="running", workerId=worker)
        return str(item["sessionId"])


def refusal(reply: httpx.Response) -> tuple[int, str]:
    """The status and the message, in any API's shape or on a page of the dashboard."""
    if "json" not in reply.headers.get("content-type", ""):
        return reply.status_code, " ".join(re.sub(r"<[^>]*>", " ", reply.text).split())
    body = reply.json()
    error = body.get("error", body)
    return reply.status_code, str(error.get("message") if isinstance(error, dict) else error)
