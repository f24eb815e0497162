"""Round after round of `kill -9` on one data folder, while sessions are created and worked on."""

import os
import random
import threading
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

from harness.waiting import wait_until

ROUNDS = int(os.environ.get("LEASEHOLD_KILL_ROUNDS", "20"))
CLIENTS = 4
SEED = 1
STEPS = ["create", "claim", "activity", "complete"]
# Outlasts the test, so that a claim that is gone was lost and did not expire.
LEASE_SECONDS = 45 * ROUNDS
# The types in a finished session's log, each with the webhook that it is owed.
STORY = {
    "session.created": "agent.session_queued",
    "run.started": "agent.session_active",
    "activity": "agent.session_activity",
    "result": None,
    "run.ended": "agent.session_complete",
}


class Client:
    """Takes session after session through STEPS. A step that got no reply is repeated under the same key."""

    def __init__(self, api, name):
        self.api, self.name = api, name
        self.agent = api.new_agent(name)
        self.worker = api.new_worker(self.agent)
        self.step = 0
        self.session = self.claim = None
        # By session: the type and text of each event that a reply vouched for.
        self.acknowledged = defaultdict(list)

    def advance(self):
        text = f"{self.name}-{self.step}"
        held = f"{self.worker}/sessions/{self.session}"

        def post(path, **body):
            reply = self.api.request("POST", path, body, idempotency_key=text)
            assert reply.status_code in (200, 201), f"{text}: {path} answered {reply.status_code} {reply.text}"
            return reply.json()

        match STEPS[self.step % len(STEPS)]:
            case "create":
                self.session = post(f"{self.agent}/sessions", prompt=text)["sessionId"]
                events = [("session.created", text)]
            case "claim":
                claimed = post(f"{self.worker}/claims", leaseSeconds=LEASE_SECONDS, waitSeconds=20)
                assert claimed["session"]["sessionId"] == self.session
                self.claim = claimed["claimId"]
                events = [("run.started", None)]
            case "activity":
                post(f"{held}/activities", claimId=self.claim, type="progress", message=text)
                events = [("activity", text)]
            case "complete":
                post(f"{held}/complete", claimId=self.claim, result=text)
                events = [("result", text), ("run.ended", None)]
        self.acknowledged[self.session] += events
        self.step += 1

    def work_until_cut_off(self, killing):
        try:
            while True:
                self.advance()
        except httpx.TransportError:
            if not killing.is_set():
                raise

    def stored(self, session):
        """What the stack has, in the form of `acknowledged`."""
        path = f"{self.agent}/sessions/{session}"
        state, log = self.api.get(path), self.api.list_all(f"{path}/events", "events")
        assert [event["seq"] for event in log] == list(range(1, state["head"] + 1))
        assert state["status"] == log[-1]["status"]
        texts = {"session.created": state["prompt"], "run.started": None, "run.ended": None}
        return [(event["type"], texts.get(event["type"], event.get("text"))) for event in log]


def kill_under_load(dev, clients, steps):
    """Kills the stack once the clients have had `steps` more replies between them."""
    killing, goal = threading.Event(), sum(client.step for client in clients) + steps
    with ThreadPoolExecutor(len(clients)) as pool:
        runs = [pool.submit(client.work_until_cut_off, killing) for client in clients]
        try:
            wait_until(
                lambda: sum(client.step for client in clients) >= goal or any(run.done() for run in runs), "load"
            )
        finally:
            killing.set()
            dev.kill()
    for run in runs:
        run.result()


@pytest.mark.timeout(LEASE_SECONDS)
def test_kills_under_load_lose_nothing_that_was_acknowledged(dev, receiver):
    secret = dev.api.post("/webhooks", url=receiver.url, eventTypes=["agent.*"])["secret"]
    clients = [Client(dev.api, f"client-{number}") for number in range(CLIENTS)]
    chance = random.Random(SEED)
    verified, ids = [], defaultdict(set)

    def heard():
        for event in receiver.events(secret, after=len(verified)):
            verified.append(event)
            ids[event["subject"], event["data"]["seq"], event["type"]].add(event["id"])
        return ids

    for _ in range(ROUNDS):
        heard()  # A signature is good for only five minutes.
        settled = {client: max(0, len(client.acknowledged) - 1) for client in clients}
        kill_under_load(dev, clients, chance.randint(10, 50))
        dev.restart()
        for client in clients:
            for session, events in list(client.acknowledged.items())[settled[client] :]:
                # The step that was cut off may have been stored too.
                assert client.stored(session)[: len(events)] == events

    owed = set()
    for client in clients:
        client.advance()
        while client.step % len(STEPS):
            client.advance()
        # With every step answered, nothing may be missing and nothing doubled.
        listed = dev.api.list_all(f"{client.agent}/sessions", "sessions")
        assert {each["sessionId"]: each["status"] for each in listed} == dict.fromkeys(client.acknowledged, "complete")
        for session, events in client.acknowledged.items():
            assert client.stored(session) == events
            owed |= {(session, seq, STORY[kind]) for seq, (kind, _) in enumerate(events, 1) if STORY[kind]}

    # The longer a delivery has waited for room at its receiver, the less often it tries, down to every 10 minutes.
    wait_until(lambda: heard().keys() >= owed, "every change's webhook", timeout=max(180, 4 * ROUNDS), every=0.5)
    assert heard().keys() == owed
    assert all(len(each) == 1 for each in heard().values()), "a repeated webhook came under another id"
    print(f"{sum(client.step for client in clients)} writes, {len(owed)} webhooks in {len(receiver.accepted)} requests")


def test_webhooks_that_a_receiver_was_refusing_survive_a_kill(dev, receiver):
    agent = dev.api.new_agent()
    secret = dev.api.post("/webhooks", url=receiver.url, eventTypes=["agent.session_queued"])["secret"]
    # Nothing is delivered before the kill, so it finds events in the outbox, in flight and awaiting a retry.
    receiver.status = 503
    acknowledged = {}

    def write(writer):
        for number in range(500):
            prompt = f"writer {writer}, session {number}"
            try:
                acknowledged[dev.api.post(f"{agent}/sessions", prompt=prompt)["sessionId"]] = prompt
            except httpx.TransportError:
                return "cut off"
        return "finished"

    with ThreadPoolExecutor(CLIENTS) as pool:
        endings = pool.map(write, range(CLIENTS))
        try:
            wait_until(lambda: len(acknowledged) >= 60 and receiver.refused, "load, and a refused delivery")
        finally:
            dev.kill()
        assert set(endings) == {"cut off"}

    assert receiver.accepted == []
    receiver.status = 200
    dev.restart()

    for session, prompt in acknowledged.items():
        stored = dev.api.get(f"{agent}/sessions/{session}")
        assert (stored["status"], stored["prompt"]) == ("queued", prompt)
    # A create that was committed but never answered is owed its webhook too.
    kept = {session["sessionId"] for session in dev.api.list_all(f"{agent}/sessions", "sessions")}
    assert kept >= set(acknowledged)

    def announced():
        return {event["subject"] for event in receiver.events(secret)}

    wait_until(lambda: announced() >= kept, "every session's webhook", timeout=120, every=0.2)
    assert announced() == kept
    # The lanes' queues died with the process, and the work is still found.
    assert dev.api.post(f"{dev.api.new_worker(agent)}/claims")["session"]["sessionId"] in kept
