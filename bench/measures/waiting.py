"""What `leasehold worker` costs over ten minutes: idle, under a silent agent, and under one that talks."""

import time
from collections.abc import Iterator

from websockets.sync.client import connect

from harness.worker import Session, says
from rig import prices
from rig.meter import Meter
from rig.report import Row
from rig.trial import Trial

MONTH = 30 * 86_400
# The least time between a worker's messages to the doorbell, and between its connections.
KEEP_OPEN_EVERY, RECONNECT_EVERY = 360, 4320
# A third of what the run cost with no doorbell, no batches and every event through the outbox.
TARGETS = {"steps": 2.75, "even": 2.71}

STEP = says(
    {"type": "message", "text": "Now I will read the next file, to see how it handles a missing key."},
    {"type": "tool_call", "id": "call", "name": "read", "arguments": {"path": "src/settings.rs"}},
    {"type": "tool_result", "id": "call", "name": "read", "result": "let key = optional(name)?;\n" * 8},
)
LINE = says({"type": "progress", "text": "Read the diff of the next pull request, and ran its tests."})


def _repeating(lines: str, times: int, pause: int) -> str:
    return f"for _ in $(seq {times}); do\n{lines}sleep {pause}; done"


def _doorbell_a_second(meter: Meter) -> float:
    """A worker's messages and reconnections are too rare to wait for, so one of each is made here and priced."""
    worker = meter.dev.api.new_worker(meter.agent)
    url = meter.dev.api.post(f"{worker}/heartbeat")["doorbellUrl"]

    def price() -> float:
        time.sleep(1)
        return prices.dollars(prices.total(meter.take().billed()))

    price()
    headers = {"Authorization": f"Bearer {meter.dev.user_token}"}
    with connect(url, additional_headers=headers, proxy=None) as connection:
        for _ in range(2):
            meter.dev.api.get(f"{worker}/sessions?doorbell=true")
        reconnection = price()
        connection.send("{}")
        message = price()
    reconnection += price()
    return prices.dollars({"connection minutes": 1 / 60}) + message / KEEP_OPEN_EVERY + reconnection / RECONNECT_EVERY


def measure(trial: Trial) -> Iterator[Row]:
    seconds, margin = trial.size(600, 12), trial.size(30, 3)
    idle, silent = Meter(trial), Meter(trial)
    talkers = {"steps": Meter(trial, ["--jsonl"]), "even": Meter(trial, ["--jsonl"])}
    doorbell = _doorbell_a_second(idle)
    scripts = {"steps": _repeating(STEP, seconds // 3, 3), "even": _repeating(LINE, seconds, 1)}
    sessions = {}
    for name, meter in talkers.items():
        meter.take()
        sessions[name] = Session(meter.dev.api, meter.agent, scripts[name])
    Session(silent.dev.api, silent.agent, f"sleep {seconds}")

    watched = seconds - 2 * margin
    time.sleep(margin)
    idle.take(), silent.take()
    time.sleep(watched)
    waiting, requests = idle.take(), silent.take().requests
    monthly = (prices.dollars(prices.total(waiting.billed())) / watched + doorbell) * MONTH
    detail = f"{len(waiting.requests)} requests in {watched} s"
    yield Row.at_most("List price of an idle worker, for a month", monthly, 0.25, " USD", detail)
    detail = f"{len(requests)} in {watched} s"
    yield Row.at_most(
        "Requests a second from a worker whose agent is silent", len(requests) / watched, 0.11, "", detail
    )

    time.sleep(margin)
    for meter in talkers.values():
        meter.worker.expect(r"^ses_\w+: complete")
    time.sleep(3)
    for name, shape in [("steps", "three at a time"), ("even", "one each second")]:
        use = talkers[name].take()
        if len(sessions[name].events()) < seconds:
            raise RuntimeError("some activities are not in the log")
        price = prices.dollars(prices.total(use.billed())) + doorbell * seconds
        title = f"List price of 1,000 ten-minute runs with 600 activities, {shape}"
        yield Row.at_most(title, price * 1000, TARGETS[name], " USD", f"{len(use.requests)} requests each")
