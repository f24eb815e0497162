"""The limits on what a command writes to `leasehold worker`, and on what a checkpoint holds."""

import json
import shlex

import pytest

from harness import caps
from harness.sizes import KB, MB, compact, filled, nested, text
from harness.worker import Session

pytest_plugins = ["harness.limit_fixtures"]

# More than the worker may hold.
FLOOD = caps.COMMAND_MEMORY + 44 * MB


@pytest.fixture
def serve(space, owned, tmp_path):
    """`serve(*flags)` starts a capped worker, and gives `run(script)`. The worker must outlive the test."""
    space.api.patch(space.agent, maxAttempts=1)
    workers = []

    def start(*flags):
        folder = tmp_path / f"machine-{len(workers)}"
        workers.append(owned.enter_context(space.start_worker(folder, *flags)))
        return lambda script, **fields: Session(space.api, space.agent, script, **fields)

    yield start
    for worker in workers:
        worker.ensure_running()


@pytest.fixture
def printing(tmp_path_factory):
    """`printing(*lines)` is a script that prints them, as JSON unless they are bytes."""

    def script(*lines):
        file = tmp_path_factory.mktemp("lines") / "lines"
        file.write_bytes(b"".join((it if isinstance(it, bytes) else compact(it)) + b"\n" for it in lines))
        return f"cat {shlex.quote(str(file))}"

    return script


def deep(kind, field, depth):
    return compact({"type": kind})[:-1] + f',"{field}":{"[" * depth}{"]" * depth}}}'.encode()


def test_a_plain_result_is_whole_at_256_kb_and_is_cut_past_it(serve, printing):
    run = serve()
    whole = text(256 * KB - 1)
    assert run(printing(whole.encode())).until("complete")["result"] == f"{whole}\n"
    for size in (256 * KB + 1, FLOOD):
        result = run(f"yes | head -c {size}").until("complete")["result"]
        assert 250 * KB < len(result) <= 256 * KB
        assert f"[cut: all {size} bytes are in " in result.splitlines()[-1]


def test_a_failure_has_the_last_4_kb_of_standard_error(serve):
    error = serve()("head -c 10000000 /dev/zero | tr '\\0' '~' >&2; printf END >&2; exit 1").until("error")
    assert error["errorMessage"].endswith("~END")
    assert error["errorMessage"].count("~") == 4 * KB - len("END")


def test_a_json_line_has_at_most_4_mb(serve, printing):
    run = serve("--jsonl")
    line = compact({"type": "result", "result": "Done"})
    for script in (printing(line.ljust(4 * MB + 1)), "cat /dev/zero"):
        failed = run(script).until("error")
        assert "a line of over 4194304 bytes" in failed["errorMessage"]
        assert failed["result"] is None
    assert run(printing(line.ljust(4 * MB))).until("complete")["result"] == "Done"


def test_a_json_result_is_whole_at_256_kb_and_is_cut_past_it(serve, printing):
    run = serve("--jsonl")

    def result(size):
        return run(printing({"type": "result", "result": text(size)})).until("complete")["result"]

    assert result(256 * KB) == text(256 * KB)
    for size in (256 * KB + 1, 4 * MB - 100):
        assert f"[cut: all {size} bytes are in " in result(size)


@pytest.mark.parametrize("mode", ["--jsonl", "--acp"])
def test_a_line_of_many_small_values_leaves_the_worker_running(space, owned, tmp_path, printing, mode):
    space.api.patch(space.agent, maxAttempts=1)
    worker = owned.enter_context(space.start_worker(tmp_path, mode))
    if mode == "--jsonl":
        script = printing({"type": "result", "result": [0] * 2_000_000})
    else:
        script = "update('tool_call', toolCallId='1', title='Read', status='completed', rawOutput=[0] * 2_000_000)"
    session = Session(space.api, space.agent, script)

    assert worker.expect(f"{session.id}: (complete|error)")
    assert session.get()["status"] in ("complete", "error")


@pytest.mark.parametrize("kind", ["thought", "tool_result"])
def test_a_json_line_too_large_for_an_event_leaves_a_trace_in_the_log(serve, printing, kind):
    fits, too_large = (filled({"type": kind, "text": "…"}, size) for size in (256 * KB, MB))
    session = serve("--jsonl")(printing(fits, too_large, {"type": "result", "result": "Done"}))

    assert session.until("complete")["result"] == "Done"
    first, *rest = (each for each in session.events() if each["type"] in ("activity", "warning"))
    assert (first["text"] or first["data"]["text"]) == fits["text"]
    assert len(rest) > 0


def test_a_result_that_nests_too_deep_fails_the_run_and_says_why(serve, printing):
    run = serve("--jsonl")
    for depth in (64, 500_000):
        error = run(printing(deep("result", "result", depth))).until("error")["errorMessage"]
        assert ("deeper than 64" if depth == 64 else "recursion limit") in error
    assert run(printing({"type": "result", "result": nested(63)})).until("complete")["result"] == nested(63)


def test_a_result_with_a_reserved_key_is_not_changed_in_silence(serve, printing):
    session = serve("--jsonl")(printing({"type": "result", "result": {"$serde_json::private::Number": "12"}}))

    assert "is reserved" in session.until("error")["errorMessage"]


def test_the_largest_and_deepest_input_reaches_the_command_whole(serve, tmp_path):
    script, context = f"cp $LEASEHOLD_INPUT_FILE {shlex.quote(str(tmp_path))}/given", nested(63)
    instructions = text(MB - len(script) - len(compact(context)))
    serve()(script, trustedInstructions=instructions, untrustedContext=context).until("complete")

    given = json.loads((tmp_path / "given").read_text())
    assert (given["trustedInstructions"], given["untrustedContext"]) == (instructions, context)


def padded_update(size):
    """A script for the ACP agent: a call whose line has `size` bytes, and a last word."""
    update = {"sessionUpdate": "tool_call", "toolCallId": "1", "title": "Read", "status": "completed"}
    return f"""
params = {{"sessionId": session, "update": {update}}}
line = json.dumps({{"jsonrpc": "2.0", "method": "session/update", "params": params}})
sys.stdout.write(line[:-1])
for left in range({size} - len(line), 0, -{MB}):
    sys.stdout.write(" " * min(left, {MB}))
print("}}")
say("Done")
"""


def test_an_acp_line_has_at_most_16_mb(serve):
    run = serve("--acp")
    # The worker reads one byte past the limit, and takes a message that ends there.
    for size in (16 * MB + 2, FLOOD, 16 * MB):
        session = run(padded_update(size))
        assert session.until("complete")["result"] == "Done"
        is_skipped = "An update was skipped: it is over 16 MB" in session.texts("progress")
        assert (is_skipped, len(session.activities("tool_call"))) == ((False, 1) if size == 16 * MB else (True, 0))


def test_an_acp_message_over_256_kb_is_logged_in_parts(serve):
    run = serve("--acp")
    for size, parts in ((256 * KB, 1), (256 * KB + 1, 2), (MB, 4)):
        session = run(f"say('a' * {size})")
        session.until("complete")
        said = session.texts("message")
        assert (len(said), len("".join(said))) == (parts, size)


def test_an_acp_call_that_is_too_large_wide_or_deep_is_cut_to_fit(serve):
    session = serve("--acp")(f"""
for number, given in enumerate(["a" * {200 * KB}, "a" * {2 * MB}, [0] * 200_000, json.loads("[" * 100 + "]" * 100)]):
    update("tool_call", toolCallId=str(number), title="Write", status="completed", rawInput={{"given": given}})
""")
    session.until("complete")

    calls = [each["data"] for each in session.activities("tool_call")]
    assert [call.get("cut", False) for call in calls] == [False, True, True, True]
    assert calls[0]["arguments"] == {"given": "a" * 200 * KB}
    assert max(len(compact(call)) for call in calls) <= 256 * KB


def test_over_1000_stray_lines_in_a_row_are_a_crash(serve):
    run = serve("--acp", "--restarts", "0")
    assert run("print('noise\\n' * 1000, end=''); say('Done')").until("complete")["result"] == "Done"
    failed = run("print('noise\\n' * 1001, end=''); say('Done')").until("error")
    assert "noise" in failed["errorMessage"]


def test_the_first_100_stray_lines_are_logged(serve):
    session = serve("--acp")("for number in range(200): print('noise', number, flush=True)")
    session.until("complete")
    assert session.texts("progress") == [*(f"noise {n}" for n in range(100)), "Further stray output is not shown."]


def test_a_checkpoint_past_its_limits_is_skipped_with_a_warning(space, serve):
    space.api.patch(space.agent, checkpoints=True)
    run = serve()
    for script, cause in [
        (f"truncate -s {2**31 + 1} sparse", "over the limit of 2 GB"),
        ("truncate -s 1T sparse", "over the limit of 2 GB"),
        (f"mkdir -p {'a/' * 201}", "nest over 200 deep"),
        (f"mkdir -p {'a/' * 900}", "nest over 200 deep"),
    ]:
        session = run(f"{script}; echo Done", conversation=True)
        assert (session.until("idle")["result"], session.checkpoints()) == ("Done\n", [])
        (warning,) = session.texts("warning")
        assert cause in warning

    session = run(f"mkdir -p {'a/' * 200}", conversation=True)
    session.until("idle")
    assert (len(session.checkpoints()), session.texts("warning")) == (1, [])
