"""A new workspace with one of everything, each made when first asked for."""

import hashlib
from collections.abc import Callable
from functools import cached_property
from typing import Any

import httpx

from .agents_api import AgentsApi
from .dev import Dev
from .rsa_key import private_key
from .waiting import wait_until

WEBHOOK_SECRET = "webhook-secret"
COMMIT = "c" * 40
CHANGES = {"path": ".", "head": COMMIT, "files": 1, "linesAdded": 1, "linesRemoved": 0}


class Scene:
    """What the operation at `path` needs to succeed. `receiver` is the only URL that the stack is given."""

    def __init__(self, dev: Dev, path: str, receiver: str) -> None:
        self.path, self.receiver = path, receiver
        self.admin = AgentsApi(dev.http, dev.user_token)
        self.admin.workspace_id = self.admin.post("/api/v1/workspaces", name="Scene")["workspaceId"]
        self._values: dict[str, Any] = {}
        self.runtime = path.startswith(("/api/workers", "/api/sessions", "/api/config", "/api/issue-"))
        self.work = next((root for root in ("/work/v1", "/api/v1/cloud") if path.startswith(root)), None)

    def headers(self, token: str) -> dict[str, str]:
        end_user = {"end-user": "someone"} if self.path.startswith("/v1/channels") else {}
        return {"authorization": f"Bearer {token}", "x-workspace-id": self.admin.workspace_id} | end_user

    def call(self, token: str, method: str, path: str, **body: object) -> Any:
        reply = self.admin.http.request(method, path, json=body or None, headers=self.headers(token))
        if not reply.is_success:
            raise AssertionError(f"{method} {path} answered {reply.status_code}: {reply.text}")
        return reply.json()

    def create(self, path: str, **body: object) -> Any:
        return self.call(self.api_key, "POST", path, **body)

    @cached_property
    def credential(self) -> str:
        if self.runtime:
            by_key = self.path.endswith(("/register", "/refresh-token"))
            return self.environment_key["key"] if by_key else str(self.registration["runtimeToken"])
        if self.work and self.path.endswith(("/poll", "/ack", "/heartbeat", "/credential")):
            return self.environment_key["key"]
        if self.path.startswith("/v1/channels"):
            return self.agent_key["key"]
        if self.path.startswith("/api/linear"):
            self.connect_linear()
        if self.path.startswith("/api/github"):
            self.connect_github()
        as_user = (self.path.startswith("/api/v1") and not self.work) or self.path.endswith("/pin")
        return self.admin.token if as_user else self.api_key

    def value(self, name: str) -> Any:
        """A real value for a path parameter or a field, or None if it names nothing of ours."""
        makers: dict[str, Callable[[], Any]] = {
            "workspaceId": lambda: self.admin.workspace_id,
            "userId": self.member,
            "agentId agent agent_id": lambda: self.agent,
            "sessionId": lambda: self.session,
            "workerId oldWorkerId": lambda: self.worker,
            "targetWorkerId newWorkerId": lambda: self.register()["workerId"],
            "claimId": lambda: self.claim,
            "uploadId": self.upload,
            "environmentId environment_id": lambda: self.environment,
            "keyId": self.key,
            "revision": lambda: "1",
            "workId": self.work_item,
            "taskId": lambda: self.admin.post("/tasks", title="Task")["taskId"],
            "scheduleId": self.schedule,
            "webhookId": lambda: self.webhook,
            "deliveryId": self.delivery,
            "messageId": self.inbox_message,
            "toolCallId tool_call_id": self.tool_call,
            "credentialId credential": lambda: self.create("/v3/credentials", provider="openai", key="sk-" * 9)["id"],
            "eventId": lambda: self.first_of_session("events"),
            "runId": lambda: self.first_of_session("turns"),
            "harnessId harness_id": lambda: self.create("/v1/harnesses", name="kit", system_prompt="Help")["id"],
            "blueprintId": lambda: self.create("/v1/blueprints", name="plan", system_prompt="Help")["id"],
            "modelId default_model_id": lambda: self.create("/v1/models", model_id="openai/model")["id"],
            "identityId agent_identity_id": lambda: self.create("/v1/agent-identities", name="Robot")["id"],
            "capabilityId": lambda: self.call(self.api_key, "GET", "/v1/capabilities")["data"][0]["id"],
        }
        for names, make in makers.items():
            if name in names.split():
                if names not in self._values:
                    self._values[names] = make()
                return self._values[names]
        return None

    @cached_property
    def api_key(self) -> str:
        return str(self.admin.post("/api-keys", name="Key")["key"])

    @cached_property
    def environment(self) -> str:
        return str(self.admin.post("/environments", name="pool")["environmentId"])

    @cached_property
    def environment_key(self) -> dict[str, str]:
        return dict(self.admin.post(f"/environments/{self.environment}/keys"))

    @cached_property
    def agent_key(self) -> dict[str, str]:
        return dict(self.admin.post(f"/agents/{self.agent}/keys"))

    @cached_property
    def agent(self) -> str:
        policy = "requires_approval" if self.path.endswith("approvals") else "client_side"
        tool = {"type": "builtin", "name": "tool", "description": "A tool", "parameters": {}, "policy": policy}
        # No worker runs here, so nothing is fetched.
        repositories = (
            [{"url": self.receiver}] if "/folder/" in self.path or self.path.endswith(("/diff", "/sources")) else []
        )
        agent = self.admin.post("/agents", name="agent", model="openai/model", tools=[tool], repositories=repositories)
        return str(agent["agentId"])

    @cached_property
    def worker(self) -> str:
        if self.runtime:
            return str(self.registration["workerId"])
        served = f"/environments/{self.environment}" if "/environments/" in self.path else f"/agents/{self.agent}"
        return str(self.admin.post(f"{served}/workers", executionMode="cloud")["workerId"])

    @cached_property
    def registration(self) -> Any:
        return self.register()

    def register(self) -> Any:
        return self.call(self.environment_key["key"], "POST", "/api/workers/register", hostname="host")

    @cached_property
    def session(self) -> str:
        if self.path.startswith("/v3"):
            return str(self.create("/v3/sessions", agent=self.agent, input="Hello")["session"]["id"])
        if self.path.startswith("/v1"):
            root = f"/v1/channels/{self.agent}" if self.path.startswith("/v1/channels") else "/v1"
            session = str(self.create(f"{root}/sessions", agent_id=self.agent)["id"])
            self.create(f"{root}/sessions/{session}/messages", message={"content": [{"type": "text", "text": "Hello"}]})
            return session
        if self.work:
            session = str(self.create(f"{self.work}/sessions", agent=self.agent, environment_id=self.environment)["id"])
            if self.path.endswith("/credential"):
                self.call(self.credential, "GET", f"{self.work}/environments/{self.environment}/work/poll")
            return session
        session = self.queue(self.environment if self.runtime else None)
        if self.runtime:
            return str(self.call(self.credential, "GET", f"/api/workers/{self.worker}/poll")["claimedSessionIds"][0])
        if self.path.endswith("/retry"):
            self.admin.post(f"/agents/{self.agent}/sessions/{session}/cancel")
        return session

    def queue(self, environment: str | None = None) -> str:
        return str(
            self.admin.post(f"/agents/{self.agent}/sessions", prompt="Hi", environmentId=environment)["sessionId"]
        )

    @cached_property
    def claim(self) -> Any:
        return self.admin.post(f"{self.held}/claim")["claimId"]

    @property
    def held(self) -> str:
        return f"/agents/{self.agent}/workers/{self.worker}/sessions/{self.session}"

    def upload(self) -> str:
        patch = b"A patch"
        described = {"bytes": len(patch), "sha256": hashlib.sha256(patch).hexdigest()}
        grant = self.admin.post(f"{self.held}/folder/uploads", claimId=self.claim, **described)
        httpx.put(grant["url"], content=patch, headers=grant["headers"], trust_env=False).raise_for_status()
        return str(grant["uploadId"])

    def record_changes(self) -> None:
        claim = {"claimId": self.claim}
        self.admin.call("POST", f"{self.held}/folder/checkouts", claim | {"path": ".", "base": COMMIT})
        self.admin.call("POST", f"{self.held}/folder/changes", claim | CHANGES | {"uploadId": self.upload()})

    def tool_call(self) -> str:
        call = {"id": "call", "name": "tool"}
        self.admin.post(f"{self.held}/activities", claimId=self.claim, type="tool_call", data=call)
        return call["id"]

    @cached_property
    def webhook(self) -> str:
        if self.path.startswith("/v3"):
            return str(self.create(f"/v3/sessions/{self.session}/destinations", url=self.receiver)["id"])
        return str(self.admin.post("/webhooks", url=self.receiver)["webhookId"])

    def delivery(self) -> str:
        webhook = self.webhook
        if self.path.startswith("/v3"):
            self.create(f"/v3/sessions/{self.session}/messages", text="More")
            return wait_until(lambda: self.first_of_session("deliveries"), "a delivery")
        self.queue()
        found = wait_until(lambda: self.admin.get(f"/webhooks/{webhook}/deliveries")["deliveries"], "a delivery")
        return str(found[0]["deliveryId"])

    def first_of_session(self, kind: str) -> str | None:
        found = self.call(self.api_key, "GET", f"/v3/sessions/{self.session}/{kind}")["data"]
        return str(found[0]["id"]) if found else None

    def member(self) -> str:
        self.admin.call("PUT", "/members/colleague", {"role": "member"})
        return "colleague"

    def key(self) -> str:
        if "/agents/" in self.path:
            return self.agent_key["keyId"]
        owned = self.environment_key if "/environments/" in self.path else self.admin.post("/api-keys", name="Key")
        return owned["keyId"]

    def schedule(self) -> str:
        return str(self.admin.post(f"/agents/{self.agent}/schedules", cron="0 0 1 1 *", prompt="Hi")["scheduleId"])

    def work_item(self) -> str:
        self.queue(self.environment)
        key, work = self.environment_key["key"], f"{self.work}/environments/{self.environment}/work"
        item = str(self.call(key, "GET", f"{work}/poll")["id"])
        if self.path.endswith("/heartbeat"):
            self.call(key, "POST", f"{work}/{item}/ack")
        return item

    def inbox_message(self) -> str:
        self.admin.post(f"/agents/{self.agent}/sessions/{self.session}/messages", text="More")
        inbox = self.call(self.credential, "GET", f"/api/workers/{self.worker}/poll")["inboxMessages"]
        return str(inbox[self.session][0]["id"])

    def connect_linear(self) -> None:
        body = {"token": "token", "webhookSecret": WEBHOOK_SECRET, "agentId": self.agent, "apiUrl": self.receiver}
        self.admin.call("PUT", "/linear", body)

    def connect_github(self) -> None:
        app = {"appId": 7, "privateKey": private_key(), "webhookSecret": WEBHOOK_SECRET, "apiUrl": self.receiver}
        self.admin.call("PUT", "/github", app | {"repositories": {}})
