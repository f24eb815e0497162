"""The limits on how many of a thing there may be, each filled and then asked for one more.

Those that are slow to fill are in `bench/measures/limits.py`.
"""

import re

import pytest

from harness.sizes import KB, filled
from harness.space import refusal

pytest_plugins = ["harness.limit_fixtures"]

URL = "http://127.0.0.1:9/hook"
PROMPT = {"system_prompt": "Go."}


def webhooks(space):
    return lambda _: space.post("/webhooks", url=URL)


def destinations(space):
    return lambda _: space.post(f"/v3/sessions/{space.session_id}/destinations", url=URL)


def schedules(space):
    path = f"/v3/agents/{space.agent_id}/schedules"
    return lambda number: space.post(path, name=f"nightly-{number}", cron="0 0 1 1 *", input="Go.")


def harnesses(space):
    def add(number):
        if number % 2:
            return space.post("/v1/blueprints", name=f"blueprint-{number}", config_schema={}, **PROMPT)
        return space.post("/v1/harnesses", name=f"harness-{number}", **PROMPT)

    return add


def harness_chain(space):
    chain = [None]

    def add(number):
        reply = space.post("/v1/harnesses", name=f"harness-{number}", parent_harness_id=chain[-1], **PROMPT)
        chain.extend([reply.json()["id"]] if reply.is_success else [])
        return reply

    return add


def subagent_chain(space):
    chain = [(space.held, space.claim)]

    def add(number):
        held, claim = chain[-1]
        reply = space.post(f"{held}/subagents", claimId=claim, name=f"c{number}", prompt="Go.")
        if reply.is_success:
            child = f"{space.worker}/sessions/{reply.json()['sessionId']}"
            chain.append((child, space.create(f"{child}/claim")["claimId"]))
        return reply

    return add


def waiting_calls(space):
    fields = {"claimId": space.claim, "type": "tool_call", "requiresApproval": True}
    return lambda number: space.post(f"{space.held}/activities", **fields, data={"id": f"c{number}", "name": "deploy"})


def open_calls(space):
    path = f"/work/v1/sessions/{space.work_session}/events"
    return lambda _: space.post(path, events=[{"type": "agent.tool_use", "name": "bash", "input": {}}])


def reserved_paths(space):
    path = f"/api/sessions/{space.polled}/files/reserve"
    return lambda number: space.post(path, filePaths=[f"{number}/{n}" for n in range(200 if number < 10 else 1)])


@pytest.mark.parametrize(
    ("thing", "fits", "status", "cause"),
    [
        (webhooks, 50, 409, r"\b50 webhooks"),
        (destinations, 10, 400, r"\b10 destinations"),
        (schedules, 20, 409, r"\b20 schedules"),
        (harnesses, 200, 409, r"\b200 harnesses and blueprints"),
        (harness_chain, 5, 400, r"harnesses .* at most 5 deep"),
        (subagent_chain, 3, 409, r"subagents nest at most 3 deep"),
        (waiting_calls, 32, 409, r"\b32\b.*calls|calls.*\b32\b"),
        (open_calls, 32, 409, r"\b32\b.*calls|calls.*\b32\b"),
        (reserved_paths, 10, 400, r"reserved files .* to 2000\b"),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_one_more_than_fits_is_refused_and_stores_nothing(space, thing, fits, status, cause):
    add = thing(space)
    for number in range(fits):
        reply = add(number)
        assert reply.is_success, (number, reply.text)

    before = space.stored().keys()
    for number in (fits, fits + 1):
        refused, message = refusal(add(number))
        assert refused == status, message
        assert re.search(cause, message)
    assert space.stored().keys() == before


def test_a_session_depends_on_at_most_50(space):
    made = space.create(f"{space.agent}/session-batches", sessions=[{"prompt": "First."}] * 51)
    others = [each["sessionId"] for each in made["results"]]

    before = space.stored()
    for many in (others, others * 100):
        refused = space.post(f"{space.agent}/sessions", prompt="Last.", dependsOn=many)
        assert refusal(refused) == (400, f"the length of dependsOn must be from 0 to 50, not {len(many)}")
    assert space.stored() == before
    last = space.create(f"{space.agent}/sessions", prompt="Last.", dependsOn=others[:50])["sessionId"]
    assert space.get(f"/sessions/{last}")["dependsOn"] == others[:50]


def test_a_subagent_s_config_has_at_most_16_kb(space):
    space.create("/v1/blueprints", name="helper", config_schema={"type": "object"}, **PROMPT)

    def spawn(size):
        fields = {"name": "child", "prompt": "Go.", "blueprintId": "helper"}
        config = filled({"note": "…"}, size)
        return config, space.post(f"{space.held}/subagents", claimId=space.claim, blueprintConfig=config, **fields)

    for size in (16 * KB + 1, 160 * KB):
        assert refusal(spawn(size)[1]) == (413, f"blueprintConfig: {size} bytes is over the limit of 16384 (16 KB)")
    config, accepted = spawn(16 * KB)
    assert space.get(f"/v1/sessions/{accepted.json()['sessionId']}")["blueprint_config"] == config


def test_a_runtime_poll_claims_at_most_5(space):
    worker = space.create("/api/workers/register", hostname="box", capacity=1000)["workerId"]
    space.create(f"{space.agent}/session-batches", sessions=[{"prompt": "Go.", "environmentId": space.environment}] * 6)

    assert [len(space.get(f"/api/workers/{worker}/poll")["work"]) for _ in range(2)] == [5, 1]
