"""The limit on each field of the five APIs: at it, just past it and far past it."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field

import pytest

from harness.sizes import KB, MB, characters, compact, document, filled, letters, nested, text
from harness.space import refusal

pytest_plugins = ["harness.limit_fixtures"]


@dataclass(frozen=True)
class Route:
    """In its texts, `s` is the test's `Space`. `shown` is where to read back, if the reply is not."""

    path: str
    shown: str | None
    fields: dict = field(default_factory=dict)
    method: str = "POST"

    def body(self, space, fields):
        own = {name: it.format(s=space) if isinstance(it, str) else it for name, it in self.fields.items()}
        return compact(own | fields)


@dataclass(frozen=True)
class Limit:
    route: Route
    field: str
    value: Callable
    most: int
    status: int
    # What the refusal must say besides the limit. The default is the field's name.
    cause: str = ""
    # Puts the value in the field.
    within: Callable = lambda value: value
    # What is to be read back, if not the value.
    shown: Callable = lambda value: value

    @property
    def far(self):
        """Short of the limit on a whole request, which would answer first."""
        return 10**12 if self.value is int else min(self.most * 10, 3 * MB)


def size(route, name, most, value=text, **more):
    return Limit(route, name, value, most, 413, **more)


def label(route, name, **more):
    return Limit(route, name, characters, 256, 400, **more)


def count(route, name, most, item, **more):
    return Limit(route, name, lambda length: [item(number) for number in range(length)], most, 400, **more)


def number(route, name, most, **more):
    return Limit(route, name, int, most, 400, **more)


def url(length):
    return "http://127.0.0.1:9/".ljust(length, "a")


def tools(length):
    return filled([{"type": "builtin", "name": "grep", "description": "…", "parameters": {}}], length)


def servers(length):
    return filled({"tides": {"command": "…"}}, length)


def capabilities(length):
    return filled([{"ref": "search", "config": "…"}], length)


def file(number):
    return {"path": f"/file-{number}", "content": "Hello"}


def path(length):
    """Of segments that are short enough."""
    return (("a" * 199 + "/") * length)[: length - 1] + "z"


def blocks(words):
    return [{"type": "text", "text": words}]


CLAIM = {"claimId": "{s.claim}"}
EVENTS = "{s.session}/events?limit=1000"
WORKSPACE = Route("", "", method="PATCH")
AGENT = Route("/agents", "/agents/{reply[agentId]}", {"name": "new"})
AGENT_PATCH = Route("{s.agent}", "{s.agent}", method="PATCH")
SESSION = Route("{s.agent}/sessions", "/sessions/{reply[sessionId]}", {"prompt": "Go."})
KEYED = Route(SESSION.path, SESSION.shown, {"prompt": "Go.", "concurrencyKey": "repo", "fairnessKey": "team"})
SESSIONS = Route("{s.agent}/session-batches", "{s.agent}/sessions?limit=100")
MESSAGE = Route("{s.session}/messages", EVENTS)
TASK = Route("/tasks", "/tasks/{reply[taskId]}", {"title": "Fix it"})
WEBHOOK = Route("/webhooks", "/webhooks/{reply[webhookId]}", {"url": url(20)})
SCHEDULE = Route("{s.agent}/schedules", "{s.agent}/schedules/{reply[scheduleId]}", {"cron": "0 0 1 1 *"})
WORKER = Route("{s.agent}/workers", "{s.agent}/workers/{reply[workerId]}", {"executionMode": "cloud"})
TAKE = Route("{s.held}/claim", None)
ACTIVITY = Route("{s.held}/activities", EVENTS, CLAIM | {"type": "progress"})
BATCH = Route("{s.held}/activity-batches", EVENTS, CLAIM | {"number": 1})
ANNOTATE = Route("{s.held}", "{s.session}", CLAIM, "PATCH")
COMPLETE = Route("{s.held}/complete", "{s.session}", CLAIM)
FAIL = Route("{s.held}/fail", "{s.session}", CLAIM)
SPAWN = Route("{s.held}/subagents", "/sessions/{reply[sessionId]}", CLAIM | {"name": "child", "prompt": "Go."})

WORK_SESSION = Route(
    "/work/v1/sessions", "/work/v1/sessions/{reply[id]}", {"agent": "{s.agent_id}", "environment_id": "{s.environment}"}
)
WORK_AGENT = Route("/work/v1/agents", "/work/v1/agents/{reply[id]}", {"name": "new", "model": "claude-sonnet-4-5"})
WORK_EVENTS = Route("/work/v1/sessions/{s.work_session}/events", "/work/v1/sessions/{s.work_session}/events")
CLOUD_ENVIRONMENT = Route("/api/v1/cloud/environments", "/api/v1/cloud/environments/{reply[id]}", {"name": "pool"})

V3_AGENT = Route("/v3/agents", "/v3/agents/{reply[id]}", {"name": "new", "prompt": "Go.", "model": "anthropic/claude"})
V3_SESSION = Route("/v3/sessions", "/sessions/{reply[session][id]}", {"agent": "{s.agent_id}", "input": "Go."})
V3_DESTINATIONS = Route("/v3/sessions", "/v3/sessions/{reply[session][id]}/destinations", V3_SESSION.fields)
V3_STEER = Route("/v3/sessions/{s.session_id}/messages", EVENTS)

POLLED_EVENTS = "{s.agent}/sessions/{s.polled}/events"
REPORT = Route("/api/sessions/{s.polled}/activity", POLLED_EVENTS, {"type": "thought"})
RESERVE = Route("/api/sessions/{s.polled}/files/reserve", None)

V1_SESSION = Route("/v1/sessions", "/v1/sessions/{reply[id]}", {"agent_id": "{s.agent_id}"})
V1_MESSAGE = Route("/v1/sessions/{s.v1_session}/messages", "/v1/sessions/{s.v1_session}/messages")
V1_AGENT = Route("/v1/agents", "/v1/agents/{reply[id]}", {"name": "new", "system_prompt": "Go."})
HARNESS = Route("/v1/harnesses", "/v1/harnesses/{reply[id]}", {"name": "new", "system_prompt": "Go."})
BLUEPRINT = Route("/v1/blueprints", "/v1/blueprints/{reply[id]}", {"name": "new", "system_prompt": "Go."})


def file_path(value, most):
    def within(name):
        return [{"path": name, "content": "Hello"}]

    return Limit(SESSION, "initialFiles", value, most, 400, "file", within, lambda name: f"/{name}")


LIMITS = {
    # The Agents API
    "prompt": size(SESSION, "prompt", MB),
    "instructions with the prompt": size(SESSION, "trustedInstructions", MB, lambda n: text(n - len("Go."))),
    "context with the prompt": size(SESSION, "untrustedContext", MB, lambda n: document(n - len("Go."))),
    "nesting": Limit(SESSION, "untrustedContext", lambda n: nested(n - 1), 64, 400, "nesting"),
    "nesting of an activity": Limit(ACTIVITY, "data", lambda n: nested(n - 1), 64, 400, "nesting"),
    "metadata": size(SESSION, "metadata", 16 * KB, document),
    "message": size(MESSAGE, "text", 256 * KB),
    "activity": size(ACTIVITY, "message", 256 * KB),
    "activity's data": size(ACTIVITY, "data", 256 * KB, document),
    "activity in a batch": size(
        BATCH, "activities", 256 * KB, within=lambda it: [{"type": "thought", "message": m} for m in ("Hm.", it)]
    ),
    "plan": size(ANNOTATE, "plan", 256 * KB),
    "result": size(COMPLETE, "result", 256 * KB),
    "error": size(FAIL, "errorMessage", 256 * KB),
    "agent's instructions": size(AGENT, "instructions", 256 * KB),
    "agent's new instructions": size(AGENT_PATCH, "instructions", 256 * KB),
    "agent's setup": size(AGENT, "setup", 16 * KB),
    "task's title": size(TASK, "title", 4 * KB),
    "external URL": size(ANNOTATE, "externalUrl", 2 * KB, url),
    "webhook's URL": size(WEBHOOK, "url", 2 * KB, url),
    "repository's URL": Limit(SESSION, "repositories", url, 2 * KB, 400, within=lambda it: [{"url": it}]),
    "schedule's session": size(
        SCHEDULE,
        "session",
        48 * KB,
        # Storing it adds this much.
        lambda n: filled({"prompt": "…"}, n - 131),
        shown=lambda it: it["prompt"],
    ),
    "workspace's name": label(WORKSPACE, "name"),
    "agent's name": label(AGENT, "name"),
    "worker's name": label(WORKER, "name"),
    "key's name": label(Route("/api-keys", "/api-keys"), "name"),
    "subagent's name": label(SPAWN, "name"),
    "concurrency key": label(SESSION, "concurrencyKey"),
    "fairness key": label(SESSION, "fairnessKey"),
    "sessions in a batch": count(SESSIONS, "sessions", 100, lambda n: {"prompt": f"Task {n}"}),
    "activities in a batch": count(
        BATCH,
        "activities",
        100,
        lambda n: {"type": "thought", "message": f"Step {n}"},
        shown=lambda sent: [{"text": each["message"]} for each in sent],
    ),
    "event types": count(WEBHOOK, "eventTypes", 32, lambda _: "agent.*"),
    "repositories": count(SESSION, "repositories", 10, lambda n: {"url": f"{url(20)}/app-{n}.git"}),
    "prices": Limit(WORKSPACE, "prices", lambda n: {f"m{i}": {"input": 1, "output": 2} for i in range(n)}, 30, 400),
    "priority": number(SESSION, "priority", 5),
    "concurrency limit": number(KEYED, "concurrencyLimit", 1000),
    "fairness weight": number(KEYED, "fairnessWeight", 1000),
    "attempts": number(AGENT, "maxAttempts", 100),
    "lease": number(TAKE, "leaseSeconds", 43_200),
    # A layer of configuration
    "files": count(SESSION, "initialFiles", 100, file, cause="files", shown=lambda it: [{"path": it[-1]["path"]}]),
    "file's path": file_path(path, 1024),
    "file's name": file_path(letters, 255),
    "tools": size(SESSION, "tools", 256 * KB, tools),
    "MCP servers": size(SESSION, "mcpServers", 64 * KB, servers),
    "capabilities": count(SESSION, "capabilities", 250, lambda n: {"ref": f"c{n}"}),
    "capabilities' size": size(SESSION, "capabilities", 64 * KB, capabilities),
    "hints": size(SESSION, "hints", 16 * KB, document),
    # The Work API
    "work: metadata": size(WORK_SESSION, "metadata", 16 * KB, document),
    "work: system prompt": size(WORK_AGENT, "system", 256 * KB, cause="system|instructions"),
    "work: events": count(WORK_EVENTS, "events", 50, lambda n: {"type": "user.message", "content": blocks(f"No. {n}")}),
    "work: message": size(
        WORK_EVENTS,
        "events",
        256 * KB,
        cause="text|event",
        within=lambda it: [{"type": "user.message", "content": blocks(words)} for words in ("First.", it)],
    ),
    "cloud: environment's name": label(CLOUD_ENVIRONMENT, "name"),
    "cloud: metadata": size(CLOUD_ENVIRONMENT, "metadata", 16 * KB, document),
    # Durable sessions
    "v3: agent's prompt": size(V3_AGENT, "prompt", 256 * KB, cause="prompt|instructions"),
    "v3: input": size(V3_SESSION, "input", MB, cause="input|prompt"),
    "v3: metadata": size(V3_SESSION, "metadata", 16 * KB, document),
    "v3: steer": size(V3_STEER, "text", 256 * KB),
    "v3: destinations": count(V3_DESTINATIONS, "destinations", 10, lambda n: {"url": url(20 + n)}),
    "v3: sources": count(V3_SESSION, "sources", 10, lambda n: {"url": f"{url(20)}/app-{n}.git"}),
    # The Runtime API
    "runtime: activity": size(REPORT, "content", 256 * KB, cause="content|message"),
    "runtime: paths to reserve": count(RESERVE, "filePaths", 200, lambda n: f"src/{n}.rs"),
    # Session configuration
    "v1: system prompt": size(V1_SESSION, "system_prompt", MB, cause="prompt"),
    "v1: message": size(V1_MESSAGE, "message", 256 * KB, cause="text", within=lambda it: {"content": blocks(it)}),
    "v1: files": count(V1_SESSION, "initial_files", 100, file, cause="files"),
    "v1: tools": size(V1_SESSION, "tools", 256 * KB, tools),
    "v1: MCP servers": size(V1_SESSION, "mcpServers", 64 * KB, servers),
    "v1: agent's prompt": size(V1_AGENT, "system_prompt", 256 * KB, cause="system_prompt|instructions"),
    "v1: harness's prompt": size(HARNESS, "system_prompt", 64 * KB),
    "v1: blueprint's schema": size(BLUEPRINT, "config_schema", 16 * KB, lambda n: filled({"description": "…"}, n)),
}


def matches(found, wanted):
    """A reply may have more fields and items than were sent."""
    if isinstance(wanted, dict):
        return isinstance(found, dict) and all(matches(found.get(name), it) for name, it in wanted.items())
    if isinstance(wanted, list):
        return isinstance(found, list) and all(any(matches(each, it) for each in found) for it in wanted)
    return found == wanted


def holds(found, wanted):
    parts = found.values() if isinstance(found, dict) else found if isinstance(found, list) else ()
    return matches(found, wanted) or any(holds(part, wanted) for part in parts)


def cases():
    for name, limit in LIMITS.items():
        yield pytest.param(limit, id=name)


@pytest.mark.parametrize("limit", list(cases()))
def test_a_field_is_refused_past_its_limit_and_kept_whole_at_it(space, limit):
    route = limit.route
    where = route.path.format(s=space)
    sizes = (limit.most, limit.most + 1, limit.far)
    largest, *too_large = (route.body(space, {limit.field: limit.within(limit.value(each))}) for each in sizes)

    before = space.stored()
    for body in too_large:
        status, message = refusal(space.send(route.method, where, body))
        assert status == limit.status, message
        assert re.search(limit.cause or limit.field, message)
        assert re.search(rf"\b{limit.most}\b", message.replace(",", ""))
        assert len(message) < 400
    assert space.stored() == before

    accepted = space.send(route.method, where, largest)
    assert accepted.is_success, accepted.text
    assert space.stored() != before
    reply = accepted.json()
    found = reply if route.shown is None else space.get(route.shown.format(s=space, reply=reply))
    is_whole = holds(found, limit.shown(limit.value(limit.most)))
    assert is_whole, str(found)[:1000]
