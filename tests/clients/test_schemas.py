"""Schemathesis against every operation in docs/openapi: no 5xx, and no reply outside its schema.

LEASEHOLD_FUZZ_EXAMPLES is the number of generated requests for each operation, and LEASEHOLD_FUZZ_SEED picks them.
"""

import hmac
import json
import os
import re
import time
from functools import cache
from urllib.parse import quote

import httpx
import pytest
import schemathesis
from hypothesis import HealthCheck, Phase, given, seed, settings
from hypothesis import strategies as st
from schemathesis import GenerationMode
from schemathesis.checks import not_a_server_error
from schemathesis.specs.openapi.checks import (
    content_type_conformance,
    response_headers_conformance,
    response_schema_conformance,
    status_code_conformance,
)

from harness.dev import Dev
from harness.paths import ROOT
from harness.receiver import Receiver
from harness.rsa_key import private_key
from harness.scene import CHANGES, COMMIT, WEBHOOK_SECRET, Scene

EXAMPLES = int(os.environ.get("LEASEHOLD_FUZZ_EXAMPLES", 8))
SEED = int(os.environ.get("LEASEHOLD_FUZZ_SEED", 1))
CHECKS = [
    not_a_server_error,
    status_code_conformance,
    content_type_conformance,
    response_headers_conformance,
    response_schema_conformance,
]
DOCUMENTS = {path.stem: json.loads(path.read_text()) for path in sorted((ROOT / "docs/openapi").glob("*.json"))}
OPERATIONS = [
    pytest.param(name, method.upper(), path, id=f"{name} {method.upper()} {path}")
    for name, document in DOCUMENTS.items()
    for path, methods in document["paths"].items()
    for method in methods
]

# Fields whose URL the stack calls. They are always sent, since apiUrl has a default, and always name our receiver.
CALLED_URLS = {"url", "apiUrl"}
# Fields whose URL it only stores.
STORED_URLS = {"externalUrl", "pullRequestUrl", "artifacts.url", "externalUrls", "externalUrls.url", "mcp_servers.url"}
STORED_URLS |= {"agent.mcp_servers.url", "repositories.url", "session.repositories.url", "sources.url"}
STORED_URLS |= {"sessions.repositories.url"}
# Never sent, since a generated one could name any host. The route for destinations covers them.
UNSENT = {"webhook", "destinations"}
WAITS = {"waitSeconds": 0, "block_ms": 1}

# What a request needs to succeed, where any text in each required field is not enough.
TEXT = [{"type": "text", "text": "Hello"}]
GOOD_FIELDS = {
    r"POST /api/.*/schedules": {"cron": "0 0 1 1 *", "prompt": "Hello"},
    r"POST /v3/.*/schedules": {"name": "new", "cron": "0 0 1 1 *", "input": "Hello"},
    r"POST /work/v1/agents": {"name": "new", "model": "model"},
    r"POST .*/files/(reserve|release|check-conflicts)": {"filePaths": ["a"]},
    r"POST .*/external-urls": {"externalUrls": [{"url": "https://example.com"}]},
    r"POST .*/folder/checkouts": {"path": ".", "base": COMMIT},
    r"POST .*/folder/uploads": {"bytes": 1, "sha256": "0" * 64},
    r"POST .*/folder/changes": CHANGES,
    r"POST .*/folder/pushes": {"path": ".", "head": COMMIT},
    r"POST .*/tool-error": {"error": "Hello"},
    r"POST .*/workers": {"executionMode": "cloud"},
    r"POST .*/activities": {"type": "progress", "message": "Hello"},
    r"POST .*/activity-batches": {"number": 1, "activities": [{"type": "progress", "message": "Hello"}]},
    r"POST .*/session-batches": {"sessions": [{"prompt": "Hello"}]},
    r"PATCH .*/workers/.*/sessions/\S+": {"plan": "Hello"},
    r"PUT .*/linear": {"token": "token"},
    r"PUT .*/github": {"appId": 7, "privateKey": private_key(), "repositories": {}},
    r"PATCH .*/github": {"repositories": {}},
    r"PUT .*/members/\S+": {"role": "member"},
    r"POST /v3/agents": {"name": "new", "prompt": "Help", "model": "anthropic/model"},
    r"POST /v3/credentials": {"provider": "openai"},
    r"POST /v3/.*/messages": {"text": "Hello"},
    r"POST .*(cloud|v1)/environments": {"name": "new", "config": {"type": "self_hosted"}},
    r"POST .*/events": {"events": [{"type": "user.message", "content": TEXT}]},
    r"POST /api/sessions/.*/activity": {"type": "thought", "content": "Hello"},
    r"POST /api/sessions/.*/status": {"status": "running"},
    r"POST .*/routing-select": {"candidates": ["claude", "codex"]},
    r"POST .*/routing-feedback": {"reward": 1},
    r"POST .*/security-scan": {"severity": "low", "finding": "Hello"},
    r"POST /api/linear/.*": {"type": "AgentSessionEvent", "action": "created", "agentSession": {"id": "one"}},
    r"(POST|PUT) /v1/(agents|harnesses|blueprints).*": {"name": "new", "system_prompt": "Help"},
    r"POST /api/.*/approvals": {"decision": "allow"},
    r"POST /v[13]/.*approvals": {"allowed": True},
    r"POST /v1/.*/messages": {"message": {"content": TEXT}},
}
# Operations whose good request is refused here, and with what.
REFUSED = {"GET /api/v1/sign-in": [404]}
# Only a launched worker has a ticket. tests/it/launchers has those.
REFUSED["POST /api/v1/workspaces/{workspaceId}/sessions/{sessionId}/ticket"] = [401]


@cache
def loaded(name):
    return schemathesis.openapi.from_dict(DOCUMENTS[name])


def variants(document, schema):
    """The schema and all that it refers to, combines or lists."""
    if "$ref" in schema:
        schema = document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
    yield schema
    parts = [part for word in ("allOf", "anyOf", "oneOf") for part in schema.get(word, [])]
    for part in parts + ([schema["items"]] if "items" in schema else []):
        yield from variants(document, part)


def fields(document, schema):
    return {name: of for each in variants(document, schema) for name, of in each.get("properties", {}).items()}


def body_schema(document, method, path):
    body = document["paths"][path][method.lower()].get("requestBody")
    return body and body["content"]["application/json"]["schema"]


class Trial:
    """Sends one operation's requests, and has Schemathesis judge each reply."""

    def __init__(self, dev, receiver, name, method, path):
        self.dev, self.receiver, self.method, self.path = dev, receiver, method, path
        self.label, self.operation = f"{method} {path}", loaded(name)[path][method]
        document = DOCUMENTS[name]
        schema = body_schema(document, method, path)
        self.takes_body = schema is not None
        self.fields = fields(document, schema or {})
        self.required = [field for each in variants(document, schema or {}) for field in each.get("required", [])]
        self.parameters = re.findall(r"\{(\w+)\}", path)
        replies = document["paths"][path][method.lower()]["responses"]
        self.accepts = list(replies.get("200", {}).get("content", ["application/json"]))
        self.renew()

    def renew(self):
        self.scene, self.changed = Scene(self.dev, self.path, self.receiver.url), False
        if self.path.endswith("/linear") and self.method != "PUT":
            self.scene.connect_linear()
        elif self.path.endswith("/github") and self.method != "PUT":
            self.scene.connect_github()
        elif self.path.endswith(("/diff", "/folder/changes", "/folder/pushes")):
            self.scene.record_changes()
        elif self.path.endswith(("/claims", "/poll")):
            by_agent = self.path.endswith("/claims") and "/environments/" not in self.path
            self.scene.queue(None if by_agent else self.scene.environment)
        elif self.method == "GET" and self.path.endswith(("/sessions", "/agents")):
            self.scene.queue()

    def good_body(self):
        body = {field: self.scene.value(field) or "some-text" for field in self.required}
        for pattern, extra in GOOD_FIELDS.items():
            if re.fullmatch(pattern, self.label):
                body |= extra
        if self.path.endswith("/transfer-ownership"):
            body["newWorkerId"] = self.scene.value("newWorkerId")
        if self.path.endswith("/issue-tracker-proxy"):
            body |= {"method": "getIssue", "args": [self.scene.session]}
        for results, call in (("toolResults", "toolCallId"), ("tool_results", "tool_call_id")):
            if results in body:
                body[results] = [{call: self.scene.value(call), "result": "Hello"}]
        if self.path.startswith("/api/linear"):
            body["webhookTimestamp"] = int(time.time() * 1000)
        return body

    def send_good(self, accept):
        return self.send(self.operation.Case(path_parameters=self.ids()), self.good_body(), accept)

    def send_generated(self, case, blend, pick, junk):
        """Wholly generated requests seldom get past validation, so some have only one generated part."""
        body = case.body
        if blend == "one field" and isinstance(body, dict):
            body = self.good_body() | dict([list(body.items())[pick % len(body)]] if body else [])
        elif blend == "real ids" and isinstance(body, dict):
            body = {field: self.scene.value(field) or value for field, value in body.items()}
        ids = self.ids()
        if blend == "bad id" and ids:
            name = self.parameters[pick % len(ids)]
            ids[name] = ids[name][: max(1, len(ids[name]) - len(junk.encode()))] + quote(junk, safe="")
        case.path_parameters = ids
        reply = self.send(case, body, self.accepts[pick % len(self.accepts)])
        # An earlier request used up the session, the claim or whatever else this one named.
        if self.changed and blend != "bad id" and reply.status_code in (401, 404, 409):
            self.renew()

    def ids(self):
        return {name: self.scene.value(name) for name in self.parameters}

    def send(self, case, body, accept):
        if called := CALLED_URLS & self.fields.keys():
            body = (body if isinstance(body, dict) else {}) | dict.fromkeys(called, self.receiver.url)
        if isinstance(body, dict):
            body = {field: value for field, value in body.items() if field not in UNSENT}
        for part in (body, case.query):
            if isinstance(part, dict):
                part |= {name: wait for name, wait in WAITS.items() if name in part}
        content = encoded(body) if self.takes_body else b""
        headers = {name.lower(): str(value) for name, value in case.headers.items()}
        headers |= self.scene.headers(self.scene.credential) | {"content-type": "application/json", "accept": accept}
        if self.path.startswith("/api/linear"):
            headers["linear-signature"] = hmac.new(WEBHOOK_SECRET.encode(), content, "sha256").hexdigest()
        if self.path.startswith("/api/github"):
            signature = hmac.new(WEBHOOK_SECRET.encode(), content, "sha256").hexdigest()
            headers["x-hub-signature-256"] = f"sha256={signature}"
        request = self.dev.http.build_request(
            self.method,
            self.path.format_map(case.path_parameters),
            params=case.as_transport_kwargs(self.dev.url)["params"],
            headers={name: value.strip().encode("latin-1", "replace") for name, value in headers.items()},
            content=content,
        )
        reply = exchange(self.dev.http, request)
        self.changed |= reply.is_success and self.method != "GET"
        try:
            case.validate_response(reply, checks=CHECKS)
        except BaseException as failure:
            failure.add_note(f"Sent: {request.method} {request.url} {content[:2000]!r}")
            raise
        return reply


def encoded(body):
    if isinstance(body, bytes):
        return body
    try:
        return json.dumps(body).encode()
    except TypeError:
        # Schemathesis has types of its own for no body and for raw bytes.
        return getattr(body, "data", b"")


def exchange(http, request):
    """Of an event stream, which would not end, only the first frames are read."""
    reply = http.send(request, stream=True)
    try:
        streams = reply.headers.get("content-type", "").startswith("text/event-stream")
        content = next(reply.iter_bytes()) if streams else reply.read()
    finally:
        reply.close()
    whole = httpx.Response(reply.status_code, headers=reply.headers, content=content, request=request)
    whole.elapsed = reply.elapsed
    return whole


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    with Receiver() as receiver, Dev(tmp_path_factory.mktemp("dev"), ["--routing"]) as dev:
        yield dev, receiver


@pytest.mark.timeout(180 + EXAMPLES)
@pytest.mark.parametrize(("name", "method", "path"), OPERATIONS)
def test_no_server_error_and_no_reply_outside_its_schema(stack, name, method, path):
    unknown = url_fields(DOCUMENTS[name], body_schema(DOCUMENTS[name], method, path) or {}) - CALLED_URLS - STORED_URLS
    unknown = {field for field in unknown if field.partition(".")[0] not in UNSENT}
    assert not unknown, "say whether the stack calls these URLs before any is generated"

    trial = Trial(*stack, name, method, path)
    # Without this, a wrong credential or id would make every request pass as a well-formed 401 or 404.
    for accept in trial.accepts:
        good = trial.send_good(accept)
        assert good.status_code in REFUSED.get(trial.label, range(200, 300)), good.text

    ids = dict.fromkeys(trial.parameters, "id")
    modes = list(GenerationMode) if trial.fields or trial.operation.query else [GenerationMode.POSITIVE]
    requests = []

    # Requests change the stack, so they are drawn first, sent once and never shrunk.
    @seed(f"{SEED} {trial.label}")
    @settings(
        max_examples=EXAMPLES,
        phases=[Phase.generate],
        database=None,
        deadline=None,
        suppress_health_check=list(HealthCheck),
    )
    @given(
        st.one_of([trial.operation.as_strategy(mode, path_parameters=ids) for mode in modes]),
        st.sampled_from(["one field", "real ids", "as generated", "bad id"]),
        st.integers(0, 99),
        st.text(min_size=1, max_size=8),
    )
    def draw(case, blend, pick, junk):
        requests.append((case, blend, pick, junk))

    draw()
    assert requests
    for request in requests:
        trial.send_generated(*request)


def url_fields(document, schema, above=""):
    found = set()
    for name, inner in fields(document, schema).items():
        if re.search("ur[li]s?$|endpoint", name, re.IGNORECASE):
            found.add(above + name)
        found |= url_fields(document, inner, f"{above}{name}.")
    return found
