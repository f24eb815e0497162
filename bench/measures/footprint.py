"""How much memory a function takes, and how large its zip is."""

from collections.abc import Iterator

from rig.report import Row
from rig.trial import Trial
from rig.workload import WholeSessions, hold


def memory(trial: Trial) -> Iterator[Row]:
    sessions = WholeSessions(trial)
    api = sessions.functions.api
    sessions.functions.sweep()
    for _ in range(trial.size(50, 2)):
        sessions.run()
        held = hold(api, sessions.agent, sessions.worker)
        api.call("POST", f"{held.path}/release", held.body())
        api.get(f"{sessions.worker}/sessions")
        api.post(f"{sessions.worker}/claims")
        api.get("/sessions")
        sessions.functions.drain()
    peaks = sessions.functions.peak_megabytes()
    largest = max(peaks, key=peaks.__getitem__)
    yield Row.at_most("Peak memory of a function", peaks[largest], 20, " MB", f"`{largest}`, the most of {len(peaks)}")


def zips(trial: Trial) -> Iterator[Row]:
    sizes = {path.parent.name: path.stat().st_size / 2**20 for path in trial.build.zips()}
    largest = max(sizes, key=sizes.__getitem__)
    yield Row.at_most("Size of a zip", sizes[largest], 6, " MB", f"`{largest}`, the largest of {len(sizes)}")
