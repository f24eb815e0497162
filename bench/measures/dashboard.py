"""A session's pages in Chromium, at two sizes."""

import time
from collections.abc import Iterator
from statistics import median

from harness.browser import chromium, watched_page
from harness.git_host import GitHost
from harness.worker import Session
from rig.report import Row
from rig.trial import Trial
from rig.workload import hold

PAINTED = "() => new Promise((done) => requestAnimationFrame(() => setTimeout(done)))"


def _turn(number: int) -> list[object]:
    call = {"id": f"call-{number}", "name": "Bash"}
    return [
        {"type": "thought", "message": "The test fails only when the cache is cold."},
        {"type": "tool_call", "data": {**call, "arguments": {"command": "pytest -x tests/test_login.py"}}},
        {"type": "tool_result", "data": {**call, "result": "tests/test_login.py . [100%]\n" * 20}},
        {"type": "progress", "message": "Ran the tests."},
        {"type": "message", "message": "I found **two** causes:\n\n- `retry` does not wait\n- the clock is shared"},
    ]


def _logs(trial: Trial, sizes: list[int]) -> tuple[str, list[str]]:
    dev = trial.dev()
    agent = dev.api.new_agent()
    pages = []
    for events in sizes:
        held = hold(dev.api, agent, dev.api.new_worker(agent))
        for batch in range(events // 50):
            activities = [each for turn in range(10) for each in _turn(batch * 10 + turn)]
            dev.api.post(f"{held.path}/activity-batches", **held.body(), number=batch + 1, activities=activities)
        pages.append(f"{dev.url}/dashboard/sessions/{held.path.rpartition('/')[2]}")
    return dev.ready["dashboardUrl"], pages


def _diffs(trial: Trial, sizes: list[int]) -> tuple[str, list[str]]:
    dev = trial.dev("--", "sh")
    agent = dev.api.new_agent()
    app = trial.owned.enter_context(GitHost(trial.new_folder() / "host")).repository({"README.md": "Hello\n"})
    pages = []
    for lines in sizes:
        script = f"seq -f 'let value_%g = compute(first, second) + 1;' {lines} | split -l 250"
        session = Session(dev.api, agent, script, repositories=[app.named()])
        if session.until("complete")["changes"]["linesAdded"] != lines:
            raise RuntimeError("the diff is not of the size that was asked for")
        pages.append(f"{dev.url}/dashboard/sessions/{session.id}/changes")
    return dev.ready["dashboardUrl"], pages


def measure(trial: Trial) -> Iterator[Row]:
    events, lines = trial.size(1000, 50), trial.size(500, 10)
    cases = [
        (f"A session's page at {events * 10:,} events, as a multiple of the time at {events:,}", _logs, events, 1.3),
        (f"A diff of {lines * 10:,} lines, as a multiple of the time for {lines:,}", _diffs, lines, 10),
    ]
    with chromium() as browser, watched_page(browser, []) as page:

        def milliseconds(url: str) -> float:
            began = time.perf_counter()
            page.goto(url)
            page.evaluate(PAINTED)
            return (time.perf_counter() - began) * 1000

        for title, fill, size, most in cases:
            sign_in, pages = fill(trial, [size * 10, size])
            page.goto(sign_in)
            # In turns, so that whatever else the machine does falls on both.
            turns = [[milliseconds(url) for url in pages] for _ in range(trial.size(15, 2))]
            large, small = (median(times) for times in zip(*turns, strict=True))
            yield Row.at_most(title, large / small, most, detail=f"{large:.0f} ms against {small:.0f} ms")
