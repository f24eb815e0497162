"""The schemas in events/schemas, against real deliveries."""

import json
import re
from datetime import datetime

from jsonschema import Draft202012Validator

import generate
from harness.scene import Scene
from harness.waiting import wait_until


def closed(schema):
    """The published schemas leave room for new fields. Here a field that they omit is a failure."""
    return schema | {"additionalProperties": False} if "properties" in schema else schema


SCHEMAS = [json.loads(path.read_text(), object_hook=closed) for path in generate.FOLDER.glob("schemas/*.json")]
BY_TYPE = {kind: schema for schema in SCHEMAS for kind in schema["properties"]["type"]["enum"]}


def validate(event):
    schema = BY_TYPE[event["type"]]
    Draft202012Validator.check_schema(schema)
    Draft202012Validator(schema).validate(event)
    assert datetime.fromisoformat(event["time"]).tzinfo
    assert event["subject"] == event["data"]["resource"]["id"]


def cause_every_event(api):
    agent = api.new_agent(blueprint={"taskUpdates": "default"})
    worker, task = api.new_worker(agent), api.post("/tasks", title="Tidy up")["taskId"]

    def claimed(lease=900, **fields):
        held = f"{worker}/sessions/{api.post(f'{agent}/sessions', prompt='Go', **fields)['sessionId']}"
        claim = api.post(f"{held}/claim", leaseSeconds=lease)["claimId"]
        return lambda action, **body: api.post(f"{held}/{action}", claimId=claim, **body)

    claimed(lease=1)
    run = claimed(taskId=task)
    run("activities", type="progress", message="Half way")
    run("complete")
    claimed()("activities", type="awaiting_input", message="Which branch?")
    claimed()("fail", errorMessage="No such branch", retryable=False)
    claimed(conversation=True)("complete")
    api.patch(f"/tasks/{task}", status="done")
    api.patch(agent, budget={"usd": 1, "period": "month"})
    claimed()("complete", usage={"costUsd": 1})
    paused = api.new_agent("paused", paused=True)
    api.post(f"{paused}/sessions/{api.post(f'{paused}/sessions', prompt='Wait')['sessionId']}/cancel")


def cause_a_review(dev, receiver):
    scene = Scene(dev, "/api/sessions", receiver.url)
    scene.admin = dev.api
    dev.api.patch(f"/api/v1/workspaces/{dev.workspace_id}", complianceMode=True)
    scene.call(scene.credential, "POST", f"/api/sessions/{scene.session}/security-scan", severity="high", finding="SQL")


def test_a_delivery_of_every_type_fits_its_schema(dev, receiver):
    secret = dev.api.post("/webhooks", url=receiver.url)["secret"]
    cause_every_event(dev.api)
    cause_a_review(dev, receiver)

    def all_arrived():
        events = receiver.events(secret)
        by_hand = any(event["data"].get("status") == "done" for event in events)
        return by_hand and {event["type"] for event in events} >= set(BY_TYPE)

    wait_until(all_arrived, "a webhook of every type")
    for event in receiver.events(secret):
        validate(event)


def test_every_type_that_can_be_subscribed_to_has_a_schema(dev, receiver):
    refusal = dev.api.request("POST", "/webhooks", {"url": receiver.url, "eventTypes": ["unknown"]})

    assert set(re.search("the types are (.*)", refusal.json()["message"])[1].split(", ")) == set(BY_TYPE)


def test_the_sample_on_the_bus_fits_its_schema():
    [record] = json.loads((generate.FOLDER / "fan-out.json").read_text())["Records"]

    validate(json.loads(record["body"])["detail"])
