"""Fixtures for tests of real coding agents, and of GitHub. Start them with tests/agents/run."""

import os
import socket

import pytest
from github import GitHub
from vendors import VENDORS

from harness.dev import Dev
from harness.scripted_model import ScriptedModel

pytest_plugins = ["harness.worker_fixtures"]


def pytest_configure():
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        raise pytest.UsageError("the agents must have no network; start these tests with tests/agents/run")


@pytest.fixture
def dev(tmp_path_factory):
    with Dev(tmp_path_factory.mktemp("dev")) as dev:
        yield dev


@pytest.fixture
def model():
    with ScriptedModel() as model:
        yield model


@pytest.fixture
def github(tmp_path):
    """Every request that it gets is held to GitHub's description."""
    with GitHub(tmp_path / "github") as github:
        yield github
    assert github.faults == []


@pytest.fixture(params=os.environ.get("VENDORS", "").split())
def vendor(request):
    return VENDORS[request.param]
