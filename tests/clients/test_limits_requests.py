"""The limits on a whole request, on a reply and on the rate of requests, and the caps under which all are tried."""

import hmac
import json
import re
import signal
import socket
from contextlib import ExitStack, suppress
from datetime import date, timedelta
from resource import RLIMIT_CPU, RLIMIT_DATA, prlimit

import pytest

from harness import caps, linear_workspace
from harness.rsa_key import private_key
from harness.sizes import KB, MB, compact, letters, nested, text
from harness.space import Space, refusal
from harness.waiting import PATIENCE

pytest_plugins = ["harness.limit_fixtures"]

SECRET = linear_workspace.SECRET


def test_the_cap_on_memory_binds(owned, tmp_path):
    dev = owned.enter_context(caps.capped_dev(tmp_path))
    process = dev.process
    assert prlimit(process.pid, RLIMIT_DATA) == (caps.STACK_MEMORY, caps.STACK_MEMORY)
    caps.cap(process.pid, caps.memory(process.pid, "VmData"))

    # The gateway holds each body until it is whole. Together they are more than the allocator can have had spare.
    with ExitStack() as uploads, suppress(ConnectionError):
        for _ in range(50):
            upload = uploads.enter_context(socket.create_connection(("127.0.0.1", dev.port), PATIENCE))
            upload.sendall(f"POST / HTTP/1.1\r\ncontent-length: {4 * MB}\r\n\r\n".encode() + bytes(4 * MB - 1))
        process.wait()
    assert process.wait() == -signal.SIGABRT
    assert "memory allocation" in process.stderr


def test_the_cap_on_cpu_time_binds(spawn):
    busy = spawn(*caps.capped(), "sh", "-c", "echo started; while :; do :; done")
    busy.expect("started")
    assert prlimit(busy.pid, RLIMIT_CPU, (0, 0)) == (caps.CPU_SECONDS, caps.CPU_SECONDS)
    assert busy.wait() == -signal.SIGKILL


def signed(space, path, header, prefix="", **headers):
    def send(body):
        signature = prefix + hmac.new(SECRET.encode(), body, "sha256").hexdigest()
        return space.dev.http.post(path, content=body, headers=headers | {header: signature})

    return send


def agents(space, _):
    return {"name": "new"}, lambda body: space.send("POST", "/agents", body)


def work(space, _):
    return {"name": "new"}, lambda body: space.send("POST", "/work/v1/environments", body)


def durable(space, _):
    return {"agent": space.agent_id, "input": "Go."}, lambda body: space.send("POST", "/v3/sessions", body)


def runtime(space, _):
    assert space.environment_key
    return {"hostname": "box"}, lambda body: space.send("POST", "/api/workers/register", body)


def config(space, _):
    return {"name": "new"}, lambda body: space.send("POST", "/v1/agent-identities", body)


def linear(space, tracker):
    fields = {"agentId": space.agent_id, "token": "lin_token", "webhookSecret": SECRET, "apiUrl": tracker.url}
    path = space.api.call("PUT", "/linear", fields)["webhookPath"]
    return json.loads(linear_workspace.event("created")), signed(space, path, "linear-signature")


def connect_github(space, tracker, repositories):
    # An app is connected even while GitHub is down.
    tracker.status = 503
    fields = {"appId": 1, "privateKey": private_key(), "webhookSecret": SECRET, "apiUrl": tracker.url}
    names = {f"acme/app-{number}": space.agent_id for number in range(repositories)}
    return space.send("PUT", "/github", compact(fields | {"repositories": names}))


def github(space, tracker):
    path = connect_github(space, tracker, 1).raise_for_status().json()["webhookPath"]
    return {"zen": "Keep it simple."}, signed(
        space, path, "x-hub-signature-256", "sha256=", **{"x-github-event": "ping"}
    )


# Each gives a good body, and a way to send one.
ENTRANCES = [agents, work, durable, runtime, config, linear, github]


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_a_request_has_at_most_4_mb(space, receiver, entrance):
    fields, send = entrance(space, receiver)
    before = space.stored().keys()
    for size in (4 * MB + 1, 40 * MB):
        status, message = refusal(send(compact(fields).ljust(size)))
        assert (status, message) == (413, f"the request body: {size} bytes is over the limit of 4194304 (4096 KB)")
    assert space.stored().keys() == before
    assert send(compact(fields).rjust(4 * MB)).is_success


def test_a_request_that_declares_no_length_has_the_same_limit(space):
    def send(size):
        body = compact({"name": "new"}).rjust(size)
        return space.send("POST", "/agents", (body[at : at + MB] for at in range(0, size, MB)))

    for size in (4 * MB + 1, 40 * MB):
        assert refusal(send(size)) == (413, "the request body is over the limit of 4194304 bytes")
    assert send(4 * MB).is_success
    assert len(space.get("/agents")["agents"]) == 1


@pytest.mark.parametrize("entrance", ENTRANCES)
def test_a_request_nests_at_most_64_deep(space, receiver, entrance):
    fields, send = entrance(space, receiver)
    before = space.stored().keys()
    # GitHub's events are no API's requests, and have only the parser's own limit.
    just_past, cause = (128, "recursion limit") if entrance is github else (65, "nesting is deeper than 64 levels")
    for depth in (just_past, 500_000):
        body = compact(fields)[:-1] + b',"deep":' + b"[" * (depth - 1) + b"]" * (depth - 1) + b"}"
        status, message = refusal(send(body))
        assert status == 400
        assert cause in message
    assert space.stored().keys() == before
    assert send(compact(fields)).is_success


@pytest.mark.parametrize("entrance", ENTRANCES)
@pytest.mark.parametrize("key", [rb"$serde_json::private::Number", rb"\u0024serde_json::private::Raw\u0056alue"])
def test_a_key_that_the_parser_would_obey_is_refused(space, receiver, entrance, key):
    fields, send = entrance(space, receiver)

    status, message = refusal(send(compact(fields)[:-1] + b',"data":{"' + key + b'" : "12"}}'))
    assert status == 400
    assert "is reserved" in message


def test_a_reserved_key_may_be_spoken_of(space):
    context = {"$ref": "$serde_json::private::Number", "code": '{"$serde_json::private::Number": "12"}'}
    session = space.create(f"{space.agent}/sessions", prompt="Go.", untrustedContext=context)["sessionId"]

    assert space.get(f"/sessions/{session}")["untrustedContext"] == context


def test_a_request_of_many_small_values_is_answered_within_the_cap(owned, tmp_path):
    space = Space(owned.enter_context(caps.capped_dev(tmp_path)))
    batch = [{"type": "tool_result", "data": {"values": [0] * 131_000}}] * 15

    reply = space.post(f"{space.held}/activity-batches", claimId=space.claim, number=1, activities=batch)
    assert reply.status_code in (200, 413)
    assert len(space.get(f"{space.session}/activities?limit=1")["activities"]) == reply.is_success


def test_what_nests_64_deep_reaches_a_worker_and_every_api(space):
    context = nested(63)
    session = space.create(f"{space.agent}/sessions", prompt="Go.", untrustedContext=context)["sessionId"]
    claim = space.create(f"{space.worker}/claims")
    space.create(f"{space.worker}/sessions/{session}/complete", claimId=claim["claimId"], result=context)

    assert claim["session"]["untrustedContext"] == context
    assert space.get(f"/sessions/{session}")["result"] == context
    for path in (
        f"{space.agent}/sessions/{session}/export",
        f"/v3/sessions/{session}/events",
        f"/v1/sessions/{session}/events",
    ):
        assert "core" in space.send("GET", path).raise_for_status().text


@pytest.mark.parametrize("field", ["executionMode", "priority", "taskId", "notBefore", "locale", "dependsOn", None])
def test_a_refusal_does_not_repeat_a_long_mistake(space, field):
    long = letters(MB)
    status, message = refusal(space.post(f"{space.agent}/sessions", prompt="Go.", **{field or long: long}))
    assert status in (400, 404)
    assert (field or "unknown") in message
    assert len(message) < KB


def test_an_idempotency_key_has_at_most_256_characters(space):
    def send(length):
        return space.send("POST", "/agents", compact({"name": "new"}), idempotency_key=letters(length))

    for length in (257, 25_600):
        assert refusal(send(length)) == (400, "Idempotency-Key is longer than 256 characters")
    assert send(256).json()["agentId"] == send(256).json()["agentId"]
    assert len(space.get("/agents")["agents"]) == 1


@pytest.mark.parametrize(
    ("path", "name", "most"),
    [
        ("{s.session}/events", "limit", 1000),
        ("/v3/sessions/{s.session_id}/events", "limit", 1000),
        ("/v1/sessions/{s.v1_session}/events", "limit", 1000),
        ("/work/v1/sessions/{s.work_session}/events", "limit", 1000),
        ("{s.worker}/sessions", "waitSeconds", 20),
    ],
)
def test_a_number_in_a_query_is_refused_past_its_limit(space, path, name, most):
    assert space.session_id, "with work to offer, a poll answers at once"
    path = f"{path.format(s=space)}?{name}="
    for asked in (most + 1, most * 1000):
        status, message = refusal(space.send("GET", f"{path}{asked}"))
        assert status == 400
        assert name in message
        assert f"to {most}, not {asked}" in message
    assert space.send("GET", f"{path}{most}").is_success


def test_a_page_of_a_list_has_at_most_100(space):
    for length in (100, 1):
        sessions = [{"prompt": "Go.", "environmentId": space.environment}] * length
        space.create(f"{space.agent}/session-batches", sessions=sessions)

    lists = {"/sessions": "sessions", "/v3/sessions": "data", f"/work/v1/environments/{space.environment}/work": "data"}
    for path, plural in lists.items():
        assert [len(space.get(f"{path}?limit={asked}")[plural]) for asked in (100, 101, 1000)] == [100] * 3


def test_a_report_of_usage_covers_at_most_366_days(space):
    def ask(days):
        return space.send("GET", f"/usage?from=2024-01-01&to={date(2024, 1, 1) + timedelta(days - 1)}")

    for days in (367, 1_000_000):
        assert refusal(ask(days)) == (400, f"the number of days must be from 1 to 366, not {days}")
    assert ask(366).is_success


def test_a_github_app_has_at_most_500_repositories(space, receiver):
    for count in (501, 5000):
        message = f"the number of repositories must be from 0 to 500, not {count}"
        assert refusal(connect_github(space, receiver, count)) == (400, message)
    assert space.send("GET", "/github").status_code == 404
    assert connect_github(space, receiver, 500).is_success
    assert len(space.get("/github")["repositories"]) == 500


def test_files_that_fill_a_request_reach_the_worker_whole(space):
    files = [{"path": f"/{n}", "content": letters(41_860 - 4 * n), "encoding": "base64"} for n in range(100)]
    session = space.create(f"{space.agent}/sessions", prompt="Go.", initialFiles=files)["sessionId"]
    held = f"{space.worker}/sessions/{session}"
    claim = space.create(f"{held}/claim")["claimId"]

    page = space.create(f"{held}/files", claimId=claim)
    given = page["files"]
    while page["next"] is not None:
        page = space.create(f"{held}/files", claimId=claim, **{"from": page["next"]})
        given += page["files"]
    assert {it["path"]: it["base64"] for it in given} == {it["path"]: it["content"] for it in files}


def test_a_claim_too_large_for_a_reply_fails_its_session_and_says_why(space):
    # JSON takes six bytes for each of these.
    space.api.patch(space.agent, instructions="\x01" * 256 * KB)
    fits, too_large = (
        space.create(f"{space.agent}/sessions", prompt="\x01" * size)["sessionId"] for size in (200_000, 690_000)
    )

    assert len(space.post(f"{space.worker}/sessions/{fits}/claim").raise_for_status().content) > 4_000_000
    refused = space.post(f"{space.worker}/sessions/{too_large}/claim")
    assert (refused.status_code, refused.json()["reason"]) == (422, "reply_too_large")
    failed = space.get(f"/sessions/{too_large}")
    assert failed["status"] == "error"
    assert "too large to send to a worker" in failed["errorMessage"]


def test_a_runtime_poll_holds_about_4_4_mb_and_leaves_the_rest_for_the_next(space):
    worker = space.create("/api/workers/register", hostname="box", capacity=5)["workerId"]
    prompts = [text(MB - number) for number in range(3)]
    for prompt in prompts:
        space.create(f"{space.agent}/sessions", prompt=prompt, environmentId=space.environment)

    polls = [space.send("GET", f"/api/workers/{worker}/poll").raise_for_status() for _ in prompts]
    assert max(len(poll.content) for poll in polls) <= 4_400_000
    given = [item["prompt"] for poll in polls for item in poll.json()["work"]]
    assert [prompt in each for prompt, each in zip(prompts, given, strict=True)] == [True] * 3


def test_at_most_32_fields_with_no_effect_are_named(space):
    for count in (32, 33, 20_000):
        reply = space.post("/v1/sessions", **{f"extra_{number}": 1 for number in range(count)})
        events = space.send("GET", f"/v1/sessions/{reply.json()['id']}/events").raise_for_status()
        assert len(set(re.findall(r"extra_\d+", events.text))) == 32


def test_v3_cuts_a_body_over_32_kb_and_keeps_it_whole_elsewhere(space):
    sent = [text(size) for size in (32 * KB - 20, 32 * KB + 1, 256 * KB)]
    for words in sent:
        space.create(f"{space.session}/messages", text=words)

    whole, *cut = space.get(f"/v3/sessions/{space.session_id}/events?level=user")["data"][-3:]
    assert whole["body"]["text"] == sent[0]
    for event, words in zip(cut, sent[1:], strict=True):
        assert event["body_truncated"]
        assert len(compact(event["body"])) <= 32 * KB
        assert words in space.send("GET", event["content_ref"].removeprefix(space.dev.url)).text


def test_a_credential_past_its_rate_is_refused_by_every_api_and_others_are_served(owned, tmp_path):
    space = Space(owned.enter_context(caps.capped_dev(tmp_path, ["--rate-limit", "2"])))
    renewal, allowance = {"claimId": space.claim}, 20
    tasks = space.api.acting_as(space.key)
    replies = [tasks.request("POST", "/tasks", {"title": "Fix it"}) for _ in range(10 * allowance)]

    # A window can end at any request, and the next has a new allowance.
    served = [reply for reply in replies if reply.is_success]
    assert replies[:allowance] == served[:allowance]
    assert len(served) < len(replies) / 2
    assert len(space.api.list_all("/tasks?limit=100", "tasks")) == len(served)
    for path in ("/v1/sessions", "/v3/sessions", "/work/v1/sessions", "/api/workers/none/poll"):
        replies += [next(r for _ in range(100) if (r := space.send("GET", path)).status_code == 429)]
    for reply in replies:
        if not reply.is_success:
            wait = int(reply.headers["retry-after"])
            assert refusal(reply) == (429, f"this credential has made too many requests; try again in {wait} s")
            assert 1 <= wait <= 11
    assert all(space.post(f"{space.held}/renew", **renewal).is_success for _ in range(3 * allowance))
