"""What single requests ask of AWS."""

import secrets
from collections.abc import Iterator

from rig.functions import Functions
from rig.recorder import in_sequence
from rig.report import Row
from rig.trial import Trial
from rig.workload import ACTIVITY, RESULT, hold

TRIPS = {"renew": 1, "create-session": 3, "claim": 3, "activity": 3, "complete": 3, "claim-next": 4}


def round_trips(trial: Trial) -> Iterator[Row]:
    functions = Functions(trial, trial.dev())
    api = functions.api
    agent = api.new_agent()
    worker = api.new_worker(agent)
    functions.sweep()
    functions.aws.delay = 0.03
    # The fewest of several tries, since a credential is looked up again every few seconds.
    for _ in range(4):
        held = hold(api, agent, worker)
        for action, fields in [("renew", {}), ("activities", ACTIVITY), ("release", {})]:
            api.call("POST", f"{held.path}/{action}", held.body(fields))
        api.post(f"{held.path}/complete", claimId=api.post(f"{worker}/claims")["claimId"], **RESULT)
    for function, limit in TRIPS.items():
        fewest = min(in_sequence(calls) for name, calls in functions.invocations if name == function)
        yield Row.at_most(f"AWS round trips in sequence, warm: `{function}`", fewest, limit)


def renewal_units(trial: Trial) -> Iterator[Row]:
    functions = Functions(trial, trial.dev())
    api = functions.api
    agent = api.new_agent()
    worker = api.new_worker(agent)
    functions.aws.metering = True
    # Random text, which compression cannot hide.
    for length in (20, 1_000_000):
        held = hold(api, agent, worker, {"prompt": secrets.token_hex(length // 2)})
        api.call("POST", f"{held.path}/renew", held.body())
    units = [sum(call.write_units for call in calls) for name, calls in functions.invocations if name == "renew"]
    yield Row.at_most("Write units of a renewal, with a prompt of 20 bytes or 1 MB", max(units), 1)
