"""Sessions created, claimed and completed each second, over HTTP and on disk."""

import json
from collections.abc import Iterator, Sequence
from pathlib import Path

from harness.dev import Dev
from harness.paths import binary
from rig import postgres
from rig.build import NODE_SCRIPTS
from rig.load import Step, drive, generate
from rig.recorder import Call, Recorder
from rig.report import Row
from rig.trial import EMULATOR, Trial
from rig.workload import NEW_SESSION, RESULT

CLIENTS = 16
BATCH, BATCH_CLIENTS = 100, 4


def _steps(dev: Dev, claim: str) -> list[Step]:
    agent = dev.api.new_agent()
    worker = dev.api.new_worker(agent)
    return [
        (f"{agent}/sessions", NEW_SESSION),
        (f"{worker}/{claim}", {}),
        (f"{worker}/sessions/<sessionId>/complete", {"claimId": "<claimId>", **RESULT}),
    ]


def _ours(trial: Trial, claim: str, rounds: int) -> float:
    dev = trial.dev()
    rate = drive(trial, dev, _steps(dev, claim), rounds, CLIENTS)
    dev.kill()
    return rate


def _save(calls: Sequence[Call], path: Path) -> int:
    """Leaves out the sweeper's reads and empty receives, which grow with time: recording is slow."""
    lines = []
    for call in calls:
        request = json.loads(call.request)
        if call.operation == "ReceiveMessage":
            if not json.loads(call.reply).get("Messages"):
                continue
            request["WaitTimeSeconds"] = 0
        if request.get("IndexName") != "due" and call.operation != "ListRules":
            lines.append(json.dumps([call.target, json.dumps(request, separators=(",", ":")), call.status]) + "\n")
    path.write_text("".join(lines))
    return len(lines)


def against_replay(trial: Trial) -> Iterator[Row]:
    # Claims by id make the same calls however the clients are timed.
    claim, rounds = "sessions/<sessionId>/claim", trial.size(2000, 32)
    set_up, load = trial.folder / "set-up.jsonl", trial.folder / "load.jsonl"
    recorder = trial.owned.enter_context(Recorder(trial.emulator(trial.new_folder() / "table.db")))
    recorded = trial.dev("--aws-endpoint", recorder.url)
    steps = _steps(recorded, claim)
    _save(recorder.take(), set_up)
    drive(trial, recorded, steps, rounds, CLIENTS)
    recorded.kill()
    calls = _save(recorder.take(), load)

    table = trial.new_folder() / "table.db"
    replay = json.loads(trial.output([binary(EMULATOR), "replay", table, str(CLIENTS), set_up, load]))
    if replay["differed"] > calls / 100:
        raise RuntimeError(f"{replay['differed']} of {calls} calls were answered differently when replayed")
    ours, bare = _ours(trial, claim, rounds), rounds / replay["seconds"]
    title = "Create, claim and complete, as a share of the rate of its bare AWS calls"
    detail = f"{ours:,.0f} a second against {bare:,.0f}, at {calls / rounds:.1f} calls each"
    yield Row.at_least(title, ours / bare, 0.5, detail=detail)


def against_pg_boss(trial: Trial) -> Iterator[Row]:
    rounds = trial.size(5000, 32)
    database, version = postgres.start(trial)
    ours = _ours(trial, "claims", rounds)
    port = int(trial.spawn(["node", NODE_SCRIPTS / "pg-boss-front.js", database]).expect(r"^port (\d+)\n")[1])
    steps: list[Step] = [
        ("/create", NEW_SESSION),
        ("/claim", {}),
        ("/complete", {"sessionId": "<sessionId>", **RESULT}),
    ]
    theirs = generate(trial, port, "", steps, rounds, CLIENTS)
    title = f"Create, claim-next and complete, as a share of the rate of pg-boss 10 on PostgreSQL {version}"
    yield Row.at_least(title, ours / theirs, 0.45, detail=f"{ours:,.0f} a second against {theirs:,.0f}")

    dev, rounds, batch = trial.dev(), trial.size(160, 16), {"sessions": [NEW_SESSION] * BATCH}
    ours = BATCH * drive(trial, dev, [(f"{dev.api.new_agent()}/session-batches", batch)], rounds, BATCH_CLIENTS)
    if len(dev.api.list_all("/sessions", "sessions")) != rounds * BATCH:
        raise RuntimeError("some sessions of the batches were not created")
    theirs = BATCH * generate(trial, port, "", [("/insert", batch)], rounds, BATCH_CLIENTS)
    title = f"Creates in batches of {BATCH}, as a share of the rate of pg-boss's `insert`"
    yield Row(title, f"{ours / theirs:.3g} ({ours:,.0f} a second against {theirs:,.0f})", "none")
