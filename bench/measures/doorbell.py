"""How soon, and with how many requests, real workers hear of things and tell of them."""

import json
import os
import random
import select
import time
from collections.abc import Iterator
from statistics import median

from harness.dev import Dev
from harness.waiting import wait_until
from harness.worker import Session, Worker
from rig.load import Line
from rig.meter import RequestLog
from rig.report import Row
from rig.trial import Trial

# A worker looks a second time this long after it first finds nothing.
SETTLE = 3
TALKER = """
import json, time
began = time.monotonic()
for line in range(300):
    time.sleep(max(0, began + line / 100 - time.monotonic()))
    print(json.dumps({"type": "progress", "text": str(time.time())}), flush=True)
"""


def _seconds_to_end(dev: Dev, line: Line, agent: str, worker: Worker, delay: float) -> float:
    session = Session(dev.api, agent, "echo $$ > pid; exec sleep 170")
    file = worker.workdir / session.id / "pid"
    command = os.pidfd_open(int(wait_until(lambda: file.exists() and file.read_text(), "the command to start")))
    time.sleep(delay)
    began = time.perf_counter()
    line.send("POST", f"{session.path}/cancel", {})
    select.select([command], [], [], 30)
    seconds = time.perf_counter() - began
    os.close(command)
    line.receive()
    return seconds


def cancel(trial: Trial) -> Iterator[Row]:
    dev, delays = trial.dev(), random.Random(1)
    line = Line(trial, dev)
    agents = [dev.api.new_agent("rung"), dev.api.new_agent("renewing")]
    workers = [
        trial.owned.enter_context(Worker(dev, agent, trial.new_folder(), flags))
        for agent, flags in zip(agents, [[], ["--no-doorbell"]], strict=True)
    ]
    times = [
        [_seconds_to_end(dev, line, *pair, delay) for pair in zip(agents, workers, strict=True)]
        for delay in (delays.uniform(0, 2) for _ in range(trial.size(15, 1)))
    ]
    rung, renewing = (median(each) for each in zip(*times, strict=True))
    title = "From a cancel to the command's end, as a share of the time with no doorbell"
    yield Row.at_most(title, rung / renewing, 0.2, detail=f"{rung * 1000:.1f} ms against {renewing * 1000:,.0f} ms")


def batching(trial: Trial) -> Iterator[Row]:
    dev = trial.dev("--verbose")
    log, agent = RequestLog(dev), dev.api.new_agent()
    worker = trial.owned.enter_context(Worker(dev, agent, trial.new_folder(), ["--jsonl"], ["python3", "-c", TALKER]))
    time.sleep(SETTLE)
    log.take()
    session = Session(dev.api, agent, "Talk.")
    waits = []
    with dev.http.stream(
        "GET",
        f"/api/v1/workspaces/{dev.workspace_id}{session.path}/events",
        headers={"authorization": f"Bearer {dev.user_token}", "accept": "text/event-stream"},
    ) as stream:
        for line in stream.iter_lines():
            if '"activityType":"progress"' in line:
                waits.append(time.time() - float(json.loads(line.removeprefix("data:"))["text"]))
            if len(waits) == 300:
                break
    worker.expect(r"^ses_\w+: complete")
    time.sleep(SETTLE)
    # The create and the stream are not the worker's.
    own = len(log.take()) - 2
    yield Row.at_most("Requests of a run that writes 300 lines in 3 seconds", own, 30)
    yield Row.at_most("The longest that one of those lines took to reach a stream", max(waits), 0.5, " s")


def fleet(trial: Trial) -> Iterator[Row]:
    dev, count, rounds = trial.dev("--verbose"), trial.size(500, 4), trial.size(10, 1)
    log, agent = RequestLog(dev), dev.api.new_agent()
    for _ in range(count):
        worker = Worker(dev, agent, trial.new_folder(), command=["true"], program=trial.build.slim())
        trial.owned.enter_context(worker)
    time.sleep(SETTLE)
    log.take()
    # Bursts, in which sessions race for the same idle workers, and then one at a time.
    made, burst = [], {"sessions": [{"prompt": "Go."}] * (count // 25 or 2)}
    for _ in range(rounds):
        made += [each["sessionId"] for each in dev.api.call("POST", f"{agent}/session-batches", burst)["results"]]
        for _ in burst["sessions"]:
            made.append(Session(dev.api, agent, "Go.").id)
            time.sleep(0.1)
    wait_until(lambda: len(dev.api.list_all("/sessions?status=complete", "sessions")) == len(made), "the sessions")
    time.sleep(SETTLE)
    claims = sum(request in ("claim", "claims") for request in log.take())
    title = f"Claim requests for each new session, with {count} idle workers"
    yield Row.at_most(title, claims / len(made), 1.5, detail=f"{claims} for {len(made)}")
