"""The list price of 1,000 sessions, from the calls that the functions make."""

from collections import Counter
from collections.abc import Iterator, Sequence

from harness.lambda_stack import QUEUES
from rig import prices
from rig.recorder import Call, in_sequence
from rig.report import Row
from rig.trial import Trial
from rig.workload import WholeSessions

CONSUMERS = {queue["consumer"] for queue in QUEUES.values()}


def _billed(function: str, calls: Sequence[Call]) -> prices.Billed:
    yield from prices.of_invocation(function in CONSUMERS)
    trips = in_sequence(calls) + (function == "deliver")  # It also waits for the receiver.
    yield "GB-seconds", prices.TRIP_SECONDS * trips * prices.GIGABYTES
    for call in calls:
        yield from prices.of_call(call)


def _one_session(sessions: WholeSessions, count: int) -> tuple[dict[str, float], str]:
    """What it is billed for, and its write units by function."""
    functions = sessions.functions
    functions.sweep()
    sessions.run()
    functions.invocations.clear()
    functions.aws.metering, functions.aws.delay = True, 0.015
    for _ in range(count):
        sessions.run()
    billed = (each for invocation in functions.invocations for each in _billed(*invocation))
    writes: Counter[str] = Counter()
    for function, calls in functions.invocations:
        writes[function] += sum(call.write_units for call in calls)
    by_function = ", ".join(f"`{name}` {units / count:.3g}" for name, units in writes.most_common() if units)
    return prices.total((what, amount / count) for what, amount in billed), by_function


def measure(trial: Trial) -> Iterator[Row]:
    count = trial.size(10, 1)
    used, by_function = _one_session(WholeSessions(trial), count)
    yield Row.at_most("List price of 1,000 sessions", prices.dollars(used) * 1000, 0.09, " USD")
    yield Row("What one session is billed for", prices.in_words(used))
    yield Row.at_most("Its write units", used["write units"], 65, detail=by_function)

    sparing, ruled = WholeSessions(trial), WholeSessions(trial)
    sparing.functions.environment["LEASEHOLD_PUBLISH_UNHEARD_EVENTS"] = "false"
    rule = {"Name": "own", "EventBusName": "leasehold", "EventPattern": '{"source": ["leasehold"]}'}
    ruled.functions.aws.ask("AWSEvents.PutRule", rule)
    for title, sessions in [("with `publishUnheardEvents` off", sparing), ("with a rule of the team's", ruled)]:
        used, _ = _one_session(sessions, count)
        yield Row(f"The 1,000 sessions, {title}", f"{prices.dollars(used) * 1000:.3g} USD")
