"""What a job costs at ten times its usual size, and what a refusal costs, in CPU time and peak memory.

It also tries the limits that are too slow for `tests/clients/test_limits_*.py`.
"""

import itertools
import re
import shlex
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Self

from harness import caps
from harness.git_host import GitHost
from harness.sizes import KB, MB, compact, letters, nested, text
from harness.space import Space, refusal
from harness.visitor import Visitor
from harness.waiting import wait_until
from harness.worker import Session
from rig.functions import Functions
from rig.report import Row
from rig.trial import Trial
from rig.workload import ACTIVITY, hold

Work = Callable[[], object]

# Above the tests' cap, so that a job which passes that still has a figure.
ROOMY = 4096 * MB
# With fewer, a busy machine spoils every round of the longer job, and a linear cost seems worse.
ROUNDS = 15
# Less growth than this is the allocator's doing.
LEAST_MEGABYTES = 2
MOST_EVENTS = 100_000
# What the stack gives a function by default, and one whose requests may wait.
FUNCTION_MEGABYTES = 256
WAITING_MEGABYTES = 128
MARKDOWN = "I found **two** causes:\n\n- `retry` does not wait, see https://example.com/1\n- the clock is shared\n\n"


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float

    @classmethod
    def of_rounds(cls, rounds: Sequence[Self]) -> Self:
        """Whatever else the machine does can only add to a time."""
        return cls(min(each.seconds for each in rounds), max(each.megabytes for each in rounds))


class _Stack(Space):
    """A new stack, so that no earlier job's memory is in its peak."""

    def __init__(self, trial: Trial) -> None:
        super().__init__(trial.owned.enter_context(caps.capped_dev(trial.new_folder(), memory=ROOMY)))
        self.trial = trial
        self._pids = [self.dev.process.pid]
        self._at_rest = 0

    def cost(self, work: Work) -> Cost:
        """Of the stack and any worker together, without the agent's command and git."""
        for pid in self._pids:
            Path(f"/proc/{pid}/clear_refs").write_text("5")  # Resets the peak.
        self._at_rest = self._at_rest or sum(caps.memory(pid, "VmRSS") for pid in self._pids)
        began = sum(map(caps.cpu_seconds, self._pids))
        work()
        seconds = sum(map(caps.cpu_seconds, self._pids)) - began
        grown = sum(caps.memory(pid, "VmHWM") for pid in self._pids) - self._at_rest
        return Cost(seconds, max(grown / MB, LEAST_MEGABYTES))

    def runs(self, script: str, *flags: str, **fields: object) -> Callable[[], Session]:
        worker = self.start_worker(self.trial.new_folder(), *flags)
        self._pids.append(self.trial.owned.enter_context(worker).pid)

        def run() -> Session:
            session = Session(self.api, self.agent, script, **fields)
            # Asking the stack would add to its time.
            ended = wait_until(lambda: re.search(rf"{session.id}: (complete|idle|error)", worker.stderr), "the run")
            if ended[1] == "error":
                raise RuntimeError(f"the run failed: {session.get()['errorMessage']}")
            return session

        return run

    def visitor(self) -> Visitor:
        visitor = Visitor(self.dev, self.id)
        self.trial.owned.callback(visitor.close)
        return visitor

    def appender(self) -> Callable[[list[object]], object]:
        path, claim, numbers = f"{self.held}/activity-batches", self.claim, itertools.count(1)
        return lambda batch: self.create(path, claimId=claim, number=next(numbers), activities=batch)


def _created(stack: _Stack, **fields: object) -> Work:
    path = f"{stack.agent}/sessions"
    return lambda: stack.get(f"/sessions/{stack.create(path, **fields)['sessionId']}")


def _prompt(stack: _Stack, size: int) -> Work:
    return _created(stack, prompt=text(size * KB))


def _values(stack: _Stack, size: int) -> Work:
    return _created(stack, prompt="Go.", untrustedContext={str(number): number for number in range(size)})


def _nesting(stack: _Stack, size: int) -> Work:
    return _created(stack, prompt="Go.", untrustedContext=[nested(size)] * 1000)


def _files(stack: _Stack, size: int) -> Work:
    files = [{"path": f"/{number}", "content": letters(30 * KB + number)} for number in range(size)]
    return _created(stack, prompt="Go.", initialFiles=files)


def _message(stack: _Stack, size: int) -> Work:
    path, words = f"{stack.session}/messages", text(size * KB)
    return lambda: stack.create(path, text=words)


def _activities(stack: _Stack, size: int) -> Work:
    append = stack.appender()
    return lambda: append([ACTIVITY] * size)


def _sessions(stack: _Stack, size: int) -> Work:
    path = f"{stack.agent}/session-batches"
    return lambda: stack.create(path, sessions=[{"prompt": "Go."}] * size)


def _list(stack: _Stack, size: int) -> Work:
    _sessions(stack, size)()
    return lambda: stack.get("/sessions?limit=100")


def _export(stack: _Stack, size: int) -> Work:
    append = stack.appender()
    for _ in range(size // 100):
        append([ACTIVITY] * 100)
    return lambda: stack.api.list_all(f"{stack.session}/events?limit=1000", "events")


def _markdown(piece: str) -> Callable[[_Stack, int], Work]:
    def prepare(stack: _Stack, size: int) -> Work:
        stack.appender()([{"type": "message", "message": piece * (size * KB // len(piece))}])
        visitor, seq = stack.visitor(), stack.get(stack.session)["head"]
        return lambda: visitor.page(f"/sessions/{stack.session_id}/event?seq={seq}")

    return prepare


def _diff(stack: _Stack, size: int) -> Work:
    app = stack.trial.owned.enter_context(GitHost(stack.trial.new_folder() / "host")).repository({"README.md": "Hi\n"})
    run = stack.runs(f"seq -f 'let value_%g = compute(first);' {size} > lines", repositories=[app.named()])
    visitor = stack.visitor()
    return lambda: visitor.page(f"/sessions/{run().id}/changes")


def _checkpoint(script: str) -> Callable[[_Stack, int], Work]:
    def prepare(stack: _Stack, size: int) -> Work:
        stack.api.patch(stack.agent, checkpoints=True)
        run = stack.runs(script.format(size), conversation=True)

        def save() -> None:
            if not run().checkpoints():
                raise RuntimeError("no checkpoint was saved")

        return save

    return prepare


def _printed(stack: _Stack, lines: list[object]) -> Work:
    file = stack.trial.new_folder() / "lines"
    file.write_bytes(b"".join(compact(line) + b"\n" for line in lines))
    return stack.runs(f"cat {shlex.quote(str(file))}", "--jsonl")


def _json_line(stack: _Stack, size: int) -> Work:
    return _printed(stack, [{"type": "result", "result": text(size * KB)}])


def _json_lines(stack: _Stack, size: int) -> Work:
    return _printed(stack, [{"type": "thought", "text": "Hm."}] * size)


def _acp_line(stack: _Stack, size: int) -> Work:
    call = f"update('tool_call', toolCallId='1', title='Read', status='completed', rawOutput='a' * {size * KB})"
    return stack.runs(call, "--acp")


def _acp_chunks(stack: _Stack, size: int) -> Work:
    return stack.runs(f"say(*['word '] * {size})", "--acp")


def _output(stack: _Stack, size: int) -> Work:
    return stack.runs(f"yes | head -c {size}M")


# Where a job has a limit, ten times its usual size is close to that.
JOBS: list[tuple[str, int, Callable[..., Work]]] = [
    ("A prompt of {} KB", 100, _prompt),
    ("A context of {} fields", 6000, _values),
    ("A context of 1,000 values nested {} deep", 6, _nesting),
    ("{} initial files of 30 KB", 10, _files),
    ("A message of {} KB", 25, _message),
    ("A batch of {} activities", 10, _activities),
    ("A batch of {} sessions", 10, _sessions),
    ("A list of {} sessions", 10, _list),
    ("Reading a log of {} events", 500, _export),
    ("A page with {} KB of Markdown", 25, _markdown(MARKDOWN)),
    ("A page with {} KB of unclosed Markdown", 25, _markdown("*a _b [c](<d `e ")),
    ("Recording and showing a diff of {} lines", 1000, _diff),
    ("A checkpoint of {} MB", 3, _checkpoint("head -c {}M /dev/urandom > large")),
    ("A checkpoint of {} files", 500, _checkpoint("seq {} | split -l 1 -a 4")),
    ("A plain command's output of {} MB", 10, _output),
    ("A JSON line of {} KB", 400, _json_line),
    ("{} JSON lines", 200, _json_lines),
    ("An ACP line of {} KB", 1600, _acp_line),
    ("An ACP message in {} pieces", 1000, _acp_chunks),
]


def _compared(title: str, one: Cost, other: Cost, most: float) -> Row:
    """The figure is the greater of the two ratios."""
    time, memory = one.seconds / other.seconds, one.megabytes / other.megabytes
    detail = (
        f"CPU {time:.1f}: {one.seconds * 1000:,.1f} ms against {other.seconds * 1000:,.1f} ms; "
        f"memory {memory:.1f}: {one.megabytes:.0f} MB against {other.megabytes:.0f} MB"
    )
    return Row.at_most(title, max(time, memory), most, detail=detail)


def _in_turns(trial: Trial, jobs: Sequence[Callable[[_Stack], Work]]) -> list[Cost]:
    """Each on a stack of its own."""
    with ExitStack() as owned:
        stacks = [_Stack(replace(trial, owned=owned)) for _ in jobs]
        works = [prepare(stack) for prepare, stack in zip(jobs, stacks, strict=True)]
        turns = [list(map(_Stack.cost, stacks, works)) for _ in range(trial.size(ROUNDS, 1))]
    return [Cost.of_rounds(rounds) for rounds in zip(*turns, strict=True)]


def _growth(trial: Trial) -> Iterator[Row]:
    for title, usual, prepare in JOBS:
        size = trial.size(usual, max(usual // 5, 1))
        large, small = _in_turns(trial, [partial(prepare, size=each) for each in (size * 10, size)])
        yield _compared(f"{title.format(f'{size * 10:,}')}, as a multiple of the cost of {size:,}", large, small, 10)


def _zeros(size: int) -> list[int]:
    """The most values that so many bytes of JSON can hold."""
    return [0] * (size // 2 - 50)


def _answered(body: bytes, status: int) -> Callable[[_Stack], Work]:
    def prepare(stack: _Stack) -> Work:
        path = f"{stack.agent}/sessions"

        def send() -> None:
            if (reply := stack.send("POST", path, body)).status_code != status:
                raise RuntimeError(f"expected {status}, and got {reply.status_code}: {reply.text[:200]}")

        return send

    return prepare


def _refusals(trial: Trial) -> Iterator[Row]:
    files = [{"path": "/large", "content": letters(3 * MB - KB)}]
    dense = {"prompt": "Go.", "untrustedContext": _zeros(4 * MB)}
    refused = {
        "a prompt of 3 MB": _answered(compact({"prompt": text(3 * MB)}), 413),
        "a context of 4 MB of small values": _answered(compact(dense), 413),
        "a request of 40 MB": _answered(compact({"prompt": "a" * 40 * MB}), 413),
        "nesting 2 million deep": _answered(b'{"untrustedContext":' + b"[" * 2_000_000, 400),
    }
    largest = _answered(compact({"prompt": text(MB), "initialFiles": files}), 201)
    taken, *costs = _in_turns(trial, [largest, *refused.values()])
    for what, cost in zip(refused, costs, strict=True):
        yield _compared(f"Refusing {what}, as a multiple of the cost of taking a request of 4 MB", cost, taken, 1)


def _functions(trial: Trial) -> Iterator[Row]:
    """Each function is a process of its own here, as it is on Lambda."""
    functions = Functions(trial, trial.dev())
    api = functions.api
    agent = api.new_agent()
    worker = api.new_worker(agent)

    def peak(title: str, most: int) -> Row:
        name = functions.invocations[-1][0]
        return Row.at_most(f"Peak memory of {title}", functions.peak_megabytes()[name], most, " MB", f"`{name}`")

    def send_densest(path: str, size: int, body: Callable[[list[int]], object]) -> None:
        """Halves the number of values until they are taken."""
        while (reply := api.request("POST", path, body(_zeros(size)))).status_code == 413:
            size //= 2
        reply.raise_for_status()

    send_densest(f"{agent}/sessions", MB, lambda values: {"prompt": "Go.", "untrustedContext": values})
    yield peak("a function that takes the context with the most values", FUNCTION_MEGABYTES)
    api.post(f"{worker}/claims")
    yield peak("the function that hands that to a worker", WAITING_MEGABYTES)
    too_large = {"prompt": "Go.", "untrustedContext": _zeros(4 * MB)}
    if api.request("POST", f"{agent}/sessions", too_large, idempotency_key="once").status_code != 413:
        raise RuntimeError("a context of 4 MB was not refused")
    yield peak("a function that refuses a context of 4 MB of small values", FUNCTION_MEGABYTES)
    held = hold(api, agent, worker)

    def batch(values: list[int]) -> object:
        return {**held.body(), "number": 1, "activities": [{"type": "tool_result", "data": {"values": values}}] * 15}

    send_densest(f"{held.path}/activity-batches", 256 * KB, batch)
    yield peak("a function that takes the batch with the most values", FUNCTION_MEGABYTES)


def _full_log(trial: Trial) -> Iterator[Row]:
    stack, events = _Stack(trial), trial.size(MOST_EVENTS, 2000)
    append, costs = stack.appender(), []

    def head() -> int:
        return int(stack.get(stack.session)["head"])

    def append_and_read() -> None:
        append([ACTIVITY] * 10)
        stack.get(f"{stack.session}/events?after={head() - 100}")

    for length in (events // 10, events):
        # The rounds that are timed log the last hundred.
        for left in range(length - 100 - head(), 0, -100):
            append([ACTIVITY] * min(left, 100))
        costs.append(Cost.of_rounds([stack.cost(append_and_read) for _ in range(10)]))
    title = f"Writing and reading the end of a log of {events:,} events, as a multiple of the cost at {events // 10:,}"
    yield _compared(title, costs[1], costs[0], 2)
    if trial.quick:
        return

    claim = {"claimId": stack.claim}
    refusals = {
        refusal(stack.post(f"{stack.held}/activities", **claim, **ACTIVITY)),
        refusal(stack.post(f"{stack.session}/messages", text="More.")),
    }
    is_refused = refusals == {(409, f"the session's log has reached its limit of {MOST_EVENTS} events")}
    is_full = head() == MOST_EVENTS
    can_end = all(stack.post(f"{stack.held}/{action}", **claim).is_success for action in ("renew", "complete"))
    title = f"A log of {MOST_EVENTS:,} events refuses one more, and its run can still be renewed and ended"
    yield _holds(title, is_refused and is_full and can_end, refusals)


def _holds(title: str, holds: bool, seen: object) -> Row:
    return Row(title, "yes" if holds else f"no: {seen}", "yes", "met" if holds else "missed")


def _quotas(trial: Trial) -> Iterator[Row]:
    stack = _Stack(trial)
    child = {"claimId": stack.claim, "prompt": "Go."}
    for what, most, path, field, others in [
        ("models in a workspace", 200, "/v1/models", "model_id", {}),
        ("identities in a workspace", 200, "/v1/agent-identities", "name", {}),
        ("subagents of a session", 100, f"{stack.held}/subagents", "name", child),
    ]:
        for number in range(most):
            stack.create(path, **{field: f"acme/n{number}"}, **others)
        before = stack.stored().keys()
        status, message = refusal(stack.post(path, **{field: "acme/more"}, **others))
        holds = status in (400, 409) and str(most) in message and stack.stored().keys() == before
        yield _holds(f"{most} {what} are taken, and one more is refused", holds, message)


def _largest_files(trial: Trial) -> Iterator[Row]:
    """The files are sparse. Git reads one whole to make its patch, so the cap is above the tests'."""
    stack = _Stack(trial)
    trial.owned.enter_context(stack.start_worker(trial.new_folder(), memory=1024 * MB))

    def run(size: int, **fields: object) -> Session:
        session = Session(stack.api, stack.agent, f"truncate -s {size} large", conversation=True, **fields)
        wait_until(lambda: session.get()["status"] in ("idle", "error"), "the run", 600, every=0.5)
        return session

    app = trial.owned.enter_context(GitHost(trial.new_folder() / "host")).repository({"README.md": "Hi\n"})
    at, past = (run(size, repositories=[app.named()]) for size in (256 * MB, 256 * MB + 1))
    statuses = [stack.send("GET", f"{session.path}/diff").status_code for session in (at, past)]
    holds = statuses == [200, 422] and "256 MB" in "".join(past.texts("warning"))
    yield _holds(
        "Changed files of 256 MB have a patch, and a byte more has a warning instead",
        holds,
        at.texts("warning") or statuses,
    )

    stack.api.patch(stack.agent, checkpoints=True)
    # Each file's header in the archive counts too.
    largest = run(2048 * MB - 4 * KB)
    yield _holds("A checkpoint of 2 GB is saved", bool(largest.checkpoints()), largest.texts("warning"))


def measure(trial: Trial) -> Iterator[Row]:
    slow = [] if trial.quick else [_quotas, _largest_files]
    for part in [_growth, _refusals, _functions, _full_log, *slow]:
        with ExitStack() as owned:
            yield from part(replace(trial, owned=owned))
