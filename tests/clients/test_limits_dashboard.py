"""The limits on the dashboard's forms, and on how much a page shows."""

import re

import pytest

from harness.sizes import KB, MB, characters, letters, text
from harness.space import refusal
from harness.visitor import Visitor
from harness.worker import Session

pytest_plugins = ["harness.limit_fixtures", "harness.worker_fixtures"]

AGENT = dict.fromkeys(["instructions", "model", "setup", "cost_limit", "usd"], "")
AGENT |= {"name": "new", "max_attempts": "3", "period": "day"}


@pytest.fixture
def visitor(space):
    visitor = Visitor(space.dev, space.id)
    yield visitor
    visitor.close()


def new_session(space):
    return "/sessions", {"agent": space.agent_id}, lambda: space.get(f"/sessions/{newest(space, 'session')}")["prompt"]


def new_message(space):
    path = f"/sessions/{space.session_id}"
    return path, {"action": "message"}, lambda: space.get(f"{space.session}/events")["events"][-1]["text"]


def new_agent(field):
    return lambda space: ("/agents", AGENT, lambda: space.get(f"/agents/{newest(space, 'agent')}")[field])


def new_webhook(space):
    return "/webhooks", {}, lambda: space.get("/webhooks")["webhooks"][0]["url"]


def newest(space, kind):
    return space.get(f"/{kind}s")[f"{kind}s"][0][f"{kind}Id"]


def encoded_at_length(size):
    """A form takes three bytes for each of these, and six for a line break."""
    return ("日本語の文章です\n" * (size // 25)).ljust(size % 25 + size // 25 * 9, ".")


@pytest.mark.parametrize(
    ("form", "field", "value", "most", "status"),
    [
        pytest.param(new_session, "prompt", encoded_at_length, MB, 413, id="prompt"),
        pytest.param(new_message, "text", text, 256 * KB, 413, id="message"),
        pytest.param(new_agent("instructions"), "instructions", text, 256 * KB, 413, id="instructions"),
        pytest.param(new_agent("setup"), "setup", text, 16 * KB, 413, id="setup"),
        pytest.param(new_agent("name"), "name", characters, 256, 400, id="name"),
        pytest.param(new_webhook, "url", lambda n: "http://127.0.0.1:9/".ljust(n, "a"), 2 * KB, 413, id="url"),
    ],
)
def test_a_form_s_field_is_refused_past_its_limit_and_kept_whole_at_it(
    space, visitor, form, field, value, most, status
):
    path, fields, read = form(space)
    before = space.stored()
    for size in (most + 1, min(most * 10, MB + 100 * KB)):
        refused, message = refusal(visitor.submit(path, **fields | {field: value(size)}))
        assert refused == status
        assert re.search(rf"\b{field}\b.*\b{most}\b", message.lower())
    assert space.stored() == before

    assert visitor.submit(path, **fields | {field: value(most)}).status_code < 400
    assert read() == value(most)


def test_a_form_of_over_4_mb_is_refused_with_the_limit(space, visitor):
    status, message = refusal(visitor.submit("/sessions", agent=space.agent_id, prompt="a" * 4 * MB))
    assert space.get("/sessions")["sessions"] == []
    assert status == 413
    assert re.search("4 MB|4194304", message)


def log(space, *activities, number=1):
    space.create(f"{space.held}/activity-batches", claimId=space.claim, number=number, activities=activities)


def call(command):
    return {"type": "tool_call", "data": {"id": "1", "name": "Bash", "arguments": {"command": command}}}


def said(words):
    return {"type": "message", "message": words}


@pytest.mark.parametrize(
    ("activity", "fits", "too_long"),
    [
        pytest.param(said, letters(32 * KB), letters(32 * KB + 1), id="message"),
        pytest.param(said, "Short.", letters(256 * KB), id="largest message"),
        pytest.param(call, letters(16 * KB), letters(16 * KB + 1), id="tool call"),
    ],
)
def test_a_page_cuts_what_is_long_and_links_to_the_whole(space, visitor, activity, fits, too_long):
    log(space, activity(fits), activity(too_long))

    page = visitor.page(f"/sessions/{space.session_id}")
    (whole,) = re.findall(r'href="/dashboard([^"]*/event\?[^"]*)"', page)
    assert [fits in page, too_long in page, too_long in visitor.page(whole)] == [True, False, True]


def test_a_tool_call_s_edit_is_cut_at_150_lines(space, visitor):
    lines = "".join(f"line {number}\n" for number in range(1500))
    edit = {"id": "1", "name": "Write", "diffs": [{"path": "notes", "oldText": None, "newText": lines}]}
    log(space, {"type": "tool_call", "data": edit})

    page = visitor.page(f"/sessions/{space.session_id}")
    (whole,) = re.findall(r'href="/dashboard([^"]*/event\?[^"]*)"', page)
    # The hunk's heading is a line too.
    assert (page.count("<ins>"), visitor.page(whole).count("<ins>")) == (149, 1500)


def test_markdown_that_nests_over_32_deep_is_plain_text(space, visitor):
    # The paragraph and its emphasis are two levels.
    log(space, *(said(f"{'>' * (depth - 2)} *at {depth}*") for depth in (32, 33, 30_000)))

    page = visitor.page(f"/sessions/{space.session_id}")
    assert re.findall(r"<em>at (\d+)</em>", page) == ["32"]
    assert re.findall(r"\*at (\d+)\*", page) == ["33", "30000"]


def test_a_conversation_has_200_events_a_page(space, visitor):
    for batch in range(3):
        log(space, *(said(f"Step {batch * 100 + n}.") for n in range(100)), number=batch + 1)

    shown = re.findall(r"<p>Step (\d+)\.</p>", visitor.page(f"/sessions/{space.session_id}"))
    assert shown == [str(n) for n in range(100, 300)]


def test_a_page_of_the_largest_messages_fits_a_function_s_reply(space, visitor):
    # Each is cut at 32 KB, and each of its characters takes six bytes as markup.
    for batch in range(2):
        log(space, *[said('"' * 33 * KB)] * 50, number=batch + 1)

    page = visitor.page(f"/sessions/{space.session_id}")
    assert '"' * KB in page.replace("&quot;", '"')
    assert len(page.encode()) < 4_650_000


def test_a_diff_comes_in_pages_and_a_patch_over_4_mb_is_left_to_the_command(space, visitor, host, owned, tmp_path):
    owned.enter_context(space.start_worker(tmp_path / "worker", "--concurrency", "3"))
    app = host.repository({"README.md": "Hello\n"})
    scripts = ["seq 10001 > lines", "seq 301 | split -l 1", "yes $(seq -s - 300) | head -c 4700000 > large"]
    lines, files, large = (Session(space.api, space.agent, it, repositories=[app.named()]) for it in scripts)

    for session, mark, most in ((lines, "<ins>", 10_000), (files, '<div id="file-', 300)):
        session.until("complete")
        first = visitor.page(f"/sessions/{session.id}/changes")
        (more,) = re.findall(r'href="/dashboard([^"]*)">More of the diff', first)
        counts = [first.count(mark), visitor.page(more.replace("&amp;", "&")).count(mark)]
        # A hunk's heading is a line too.
        assert counts in ([most, 1], [most - 1, 2])

    large.until("complete")
    page = visitor.page(f"/sessions/{large.id}/changes")
    assert "This patch is over 4 MB" in page
    assert f"leasehold session diff {large.id}" in page
    moved = space.send("GET", f"{large.path}/diff")
    assert moved.status_code == 303
    assert len(space.dev.http.get(moved.headers["location"]).content) > 4_700_000
