"""Claims from a lane whose sessions have one fairness key, and from one where they have 1,000."""

from collections.abc import Iterator
from statistics import median

from rig.load import Line
from rig.report import Row
from rig.trial import Trial
from rig.workload import NEW_SESSION


def _filled(trial: Trial, sessions: int, keys: int) -> tuple[Line, str]:
    dev = trial.dev()
    agent = dev.api.new_agent()
    for first in range(0, sessions, 100):
        numbers = (number % keys for number in range(first, first + 100))
        batch = [{**NEW_SESSION, "fairnessKey": f"user-{key}", "fairnessWeight": 1 + key % 10} for key in numbers]
        if any(result["error"] for result in dev.api.post(f"{agent}/session-batches", sessions=batch)["results"]):
            raise RuntimeError("a session was refused")
    return Line(trial, dev), f"{dev.api.new_worker(agent)}/claims"


def measure(trial: Trial) -> Iterator[Row]:
    sessions, keys = trial.size(10_000, 100), trial.size(1000, 10)
    lanes = [_filled(trial, sessions, keys), _filled(trial, sessions, 1)]
    # In turns, so that whatever else the machine does falls on both.
    turns = [[line.milliseconds("POST", path, {}) for line, path in lanes] for _ in range(trial.size(500, 5))]
    many, one = (median(times) for times in zip(*turns, strict=True))
    title = f"Claim-next with {keys:,} fairness keys, as a multiple of the time with one"
    yield Row.at_most(title, many / one, 1.3, detail=f"{many:.2f} ms against {one:.2f} ms")
