"""The sample events in events/."""

import json

import pytest

import generate
from harness.agents_api import AgentsApi
from harness.lambda_stack import BINARIES


@pytest.fixture(scope="module")
def admin(warm_lambdas, issuer):
    api = AgentsApi(warm_lambdas.http, issuer.token())
    api.workspace_id = api.post("/api/v1/workspaces", name="Samples")["workspaceId"]
    return api


def test_the_samples_are_in_step_with_the_manifest():
    on_disk = {path.name: path.read_text() for path in generate.FOLDER.glob("*.json")}

    assert on_disk == generate.samples(), "run `python events/generate.py`"


@pytest.mark.parametrize("name", BINARIES)
def test_a_sample_is_accepted_by_its_function(warm_lambdas, admin, name):
    text = (generate.FOLDER / f"{name}.json").read_text()
    event = json.loads(text)
    with warm_lambdas.start(name) as function:
        reply = function.invoke(event)
        if name == "doorbell":
            assert reply["statusCode"] == 401, reply
            return
        if "routeKey" not in event:
            assert reply == ({"batchItemFailures": []} if "Records" in event else {})
            return

        assert 200 <= reply["statusCode"] < 500, reply
        # Only a request that matched one of the function's own routes is logged with one.
        assert any(json.loads(line).get("route") for line in function.process.stdout.splitlines()), reply
        if event["rawPath"].startswith("/api/v1/workspaces"):
            # With a real token and workspace, at most the ids are unknown.
            text = text.replace(generate.TOKEN, admin.token).replace(
                generate.sample_id("workspace"), admin.workspace_id
            )
            reply = function.invoke(json.loads(text))
            assert reply["statusCode"] in (200, 201, 204, 404), reply
