"""Real workers on the doorbell of `leasehold dev`. Their leases and polls are too long to explain what they do."""

import json
import sys

import pytest

from harness.dev import Dev
from harness.paths import SUITE
from harness.waiting import wait_until
from harness.worker import Session, Worker, says

pytest_plugins = ["harness.worker_fixtures"]

SHELL = [sys.executable, "-IS", str(SUITE / "harness/prompt_shell.py")]
SELDOM = ["--lease-seconds", "3600"]


@pytest.fixture
def verbose(owned, tmp_path):
    return lambda *flags: owned.enter_context(Dev(tmp_path, ["--verbose", *flags]))


def connections(dev):
    return dev.process.stderr.count("event=Connect status=200")


def test_a_worker_hears_of_work_an_answer_and_a_stop(start_worker, queue, family):
    start_worker("--jsonl", "--poll-seconds", "3600", *SELDOM)
    session = queue(says({"type": "question", "text": "Which?"}) + f"read -r answer; {family.script}")
    session.until("awaiting_input")
    session.post("messages", text="That one.")
    family.wait_for_start()

    session.post("cancel")
    family.wait_for_end()


def test_a_launched_worker_hears_of_a_stop(verbose, tmp_path):
    (file := tmp_path / "launchers.json").write_text(json.dumps({"default": {"command": SHELL, "flags": SELDOM}}))
    dev = verbose("--launchers", str(file))
    session = Session(dev.api, dev.api.new_agent(), "exec sleep 170")
    session.until("active")
    wait_until(lambda: connections(dev) == 1, "the worker to connect")

    session.post("stop")
    session.until("cancelled")


def test_a_worker_that_is_told_not_to_connect_polls_and_renews(verbose, owned, tmp_path, family):
    dev = verbose()
    agent = dev.api.new_agent()
    owned.enter_context(Worker(dev, agent, tmp_path / "machine", ["--no-doorbell", *SELDOM]))
    session = Session(dev.api, agent, family.script)
    family.wait_for_start()
    session.post("cancel")

    family.wait_for_end()
    assert connections(dev) == 0


def test_a_worker_comes_back_to_a_stack_that_was_restarted(verbose, owned, tmp_path):
    dev = verbose()
    agent = dev.api.new_agent()
    owned.enter_context(Worker(dev, agent, tmp_path / "machine", ["--poll-seconds", "3600"]))
    wait_until(lambda: connections(dev) == 1, "the worker to connect")
    dev.restart()

    wait_until(lambda: connections(dev) == 1, "the worker to connect again")
    assert Session(dev.api, agent, "echo Back").until("complete")["result"].strip() == "Back"


def test_a_deleted_worker_ends_its_runs_before_it_claims_their_sessions_again(dev, agent, start_worker, queue):
    worker = start_worker("--concurrency", "6", *SELDOM)
    script = 'exec 9>lock; flock -n 9 || exit; [ "$LEASEHOLD_FENCE" = 1 ] || exit 0; touch started; exec sleep 170'
    sessions = [queue(script) for _ in range(3)]
    wait_until(lambda: len(list(worker.workdir.glob("*/started"))) == 3, "the commands to start")
    dev.api.call("DELETE", f"{agent}/workers/{worker.id}")

    for session in sessions:
        session.until("complete")
