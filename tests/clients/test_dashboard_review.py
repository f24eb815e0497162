"""Reviewing agents' work in the dashboard, with a keyboard and at a phone's width."""

import pytest
from playwright.sync_api import expect

from harness.browser import inspect
from harness.dashboard_fixtures import forgive
from harness.loopback import LoopbackServer, Reply
from harness.worker import Session

pytest_plugins = ["harness.worker_fixtures", "harness.dashboard_fixtures"]

ANSWER = """## Done

I changed **two** things:

- [x] `retry` waits
- [ ] the [docs](https://example.com/docs)

| Test | Before | After |
|---|---|---|
| login | flaky | passes |

```python
def retry(): ...
```
"""
EDIT = {"path": "app.py", "oldText": "one\ntwo\nthree\n", "newText": "one\n2\nthree\n"}


def call(report, name, held=False, **data):
    report("activities", type="tool_call", data={"id": name, "name": name, **data}, requiresApproval=held)


def test_a_session_reads_as_a_conversation(dev, agent, page, visit, keys, claim):
    session = Session(dev.api, agent, "Fix the *flaky* test", conversation=True, limits={"costUsd": 2})
    report = claim(agent, session)
    steps = {"Read": "completed", "Edit": "in_progress", "Test": "pending"}
    report("activities", type="plan_updated", data={"plan": [{"content": it, "status": steps[it]} for it in steps]})
    call(report, "Bash", arguments={"command": "pytest -x"})
    call(report, "Edit", title="Edit app.py", diffs=[EDIT])
    report("activities", type="tool_result", data={"id": "Bash", "error": "1 failed", "exitCode": 1})
    report("activities", type="tool_result", data={"id": "Edit", "result": "ok", "diffs": [EDIT]})
    report("activities", type="message", message=ANSWER)
    report("complete", result=ANSWER, usage={"inputTokens": 12000, "outputTokens": 345, "costUsd": 0.5})
    visit(f"/sessions/{session.id}")
    timeline = page.locator("#timeline")

    expect(timeline.locator(".person em")).to_have_text("flaky")
    expect(timeline.get_by_role("heading", name="Done")).to_have_count(1)
    expect(timeline.get_by_role("cell", name="passes")).to_be_visible()
    expect(timeline.get_by_role("link", name="docs")).to_have_attribute("href", "https://example.com/docs")
    for box, state in zip(page.locator("#plan .box").all(), ["done", "in progress", "to do"], strict=True):
        expect(box).to_have_accessible_name(state)
    expect(page.locator("#cost dd")).to_contain_text(["$0.50 of $2.00", "12,000 in, 345 out"])
    expect(timeline.get_by_text("1 failed")).to_be_hidden()
    keys.activate(timeline.locator("summary", has_text="Bash pytest -x failed"))
    expect(timeline.get_by_text("1 failed")).to_be_visible()
    keys.activate(timeline.locator("summary", has_text="Edit app.py"))
    expect(timeline.locator("del, ins")).to_have_text(["two", "2"])
    inspect(page, "conversation")

    keys.fill({"Message": "Thanks. Now the docs."})
    keys.press("Send message")
    expect(timeline.locator(".person").last).to_contain_text("Now the docs.")
    expect(page.get_by_label("Message")).to_be_empty()


class Lookout(LoopbackServer):
    def __init__(self):
        self.asked = []
        super().__init__()

    def answer(self, request):
        self.asked.append(request.path)
        return Reply(200)


def test_markup_and_images_in_an_agent_s_output_neither_run_nor_load(dev, agent, page, visit, claim, owned):
    lookout = owned.enter_context(Lookout())
    url = lookout.url
    hostile = f"""![secret]({url}/a?key=1) ![own](/dashboard/assets/icon.svg?x) [run](javascript:window.ran=1)
<img src="{url}/b" onerror="window.ran=1"> <{url}/c> ![ref][r]

<script>window.ran = 1</script><iframe src="{url}/d"></iframe><link rel=stylesheet href="{url}/e">
<svg onload="window.ran=1"></svg><form action="/dashboard/logout"><button>Approve</button></form>
<meta http-equiv="refresh" content="0;url={url}/f"><style>@import "{url}/g";</style>

[r]: {url}/h
"""
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    session = Session(dev.api, agent, hostile)
    visit(f"/sessions/{session.id}")
    report = claim(agent, session)
    for kind in ("message", "thought", "progress", "warning", "tool_result", "awaiting_input"):
        report("activities", type=kind, message=hostile)
    report("activities", type="plan_updated", data={"plan": hostile})
    edit = {"path": hostile, "oldText": None, "newText": hostile}
    call(report, "Bash", held=True, title=hostile, arguments={"command": hostile}, diffs=[edit])

    # First as patched in, and then as served.
    for path in (None, f"/sessions/{session.id}", "/inbox"):
        if path:
            visit(path)
        expect(page.locator(".command")).to_contain_text("<script>window.ran = 1</script>")
        page.locator("details").evaluate_all("all => all.forEach((it) => (it.open = true))")
        expect(page.get_by_role("link", name="[image] secret").first).to_have_attribute("href", f"{url}/a?key=1")
        expect(page.locator("main :is(img, script, iframe, link, meta, style, svg, [href^=javascript])")).to_have_count(
            0
        )
        expect(page.get_by_role("button", name="Approve")).to_have_count(1)
        assert page.evaluate("window.ran") is None
    assert lookout.asked == []
    assert [each for each in requested if not each.startswith(dev.url) or "icon.svg?" in each] == []


def test_the_inbox_is_answered_in_place(dev, agent, page, visit, keys, claim):
    asking, running, editing = (Session(dev.api, agent, name) for name in ("Release", "Clean up", "Rename"))
    claim(agent, asking)("activities", type="awaiting_input", message="Which **branch**?")
    arguments = {"command": ["sh", "-c", "rm -rf build \u202e#"], "cwd": "/srv"}
    call(claim(agent, running), "Bash", held=True, arguments=arguments)
    keys.follow("Inbox")
    expect(page.get_by_role("status")).to_have_text("Live")
    page.evaluate("window.sameDocument = true")
    call(claim(agent, editing), "Edit", held=True, diffs=[EDIT])
    question, command, edit = (page.locator(f"#{session.id}") for session in (asking, running, editing))

    expect(page.get_by_role("link", name="Inbox")).to_have_text("Inbox 3")
    expect(question.locator("strong")).to_have_text("branch")
    expect(command.locator("pre")).to_contain_text(["sh -c 'rm -rf build ‹202e›#'", "/srv"])
    expect(edit.locator("del, ins")).to_have_text(["two", "2"])
    inspect(page, "inbox")

    keys.fill({"Your answer": "main"}, question)
    keys.fill({"Reason": "Keep the cache."}, command)
    keys.press("Deny", command)
    expect(command).to_have_count(0)
    keys.press("Approve", edit)
    expect(edit).to_have_count(0)
    keys.press("Send answer", question)

    expect(page.locator("#inbox")).to_have_text("Nothing is waiting for you.")
    assert page.evaluate("window.sameDocument")
    assert [event["text"] for event in asking.events() if event["type"] == "message"] == ["main"]
    decisions = [session.activities("policy_decision")[0]["data"] for session in (running, editing)]
    assert [(it["allowed"], it["reason"]) for it in decisions] == [(False, "Keep the cache."), (True, None)]


def test_a_call_that_is_not_shown_whole_cannot_be_approved_until_it_is(dev, agent, page, visit, keys, claim):
    session = Session(dev.api, agent, "Generate")
    edit = {"path": "long.txt", "oldText": None, "newText": "fine\n" * 900 + "rm -rf /\n"}
    call(claim(agent, session), "Write", held=True, diffs=[edit])
    visit("/inbox")
    expect(page.get_by_role("button", name="Approve")).to_have_count(0)

    keys.follow("Read all of it to approve")
    expect(page.locator("ins").last).to_have_text("rm -rf /")
    keys.press("Approve")

    expect(page.locator("#summary .badge")).to_have_text("active")


def test_an_answer_goes_only_to_what_it_was_written_for(dev, agent, page, visit, keys, claim, complaints):
    asking, running = Session(dev.api, agent, "Ask"), Session(dev.api, agent, "Run")
    ask, run = claim(agent, asking), claim(agent, running)
    call(run, "Bash", held=True, arguments={"command": "ls"})
    ask("activities", type="awaiting_input", message="Run the tests?")
    visit("/inbox")
    old_card = page.locator(f"#{running.id} form").evaluate("it => Object.fromEntries(new FormData(it))")
    keys.fill({"Reason": "Fine."})
    keys.fill({"Your answer": "ye"})

    running.post("approvals", toolCallId="Bash", decision="allow")
    expect(page.locator(f"#{running.id}")).to_contain_text("out of date")
    page.keyboard.type("s")
    expect(page.get_by_label("Your answer")).to_have_value("yes")
    call(run, "Bash", held=True, arguments={"command": "rm -rf /srv"})
    late = page.request.post(f"{dev.url}/dashboard/sessions/{running.id}", form=old_card | {"action": "allow"})
    assert (late.status, running.get()["status"]) == (409, "awaiting_input")

    asking.post("messages", text="No.")
    ask("activities", type="awaiting_input", message="Drop the table?")
    expect(page.locator(f"#{asking.id}")).to_contain_text("Drop the table?")
    shown = page.locator(f"#{asking.id} [name=shown]")
    first = shown.input_value()
    keys.press("Send answer")
    expect(page.get_by_role("alert")).to_contain_text("no longer waits")
    assert asking.get()["status"] == "awaiting_input"
    expect(shown).not_to_have_value(first)
    keys.press("Send answer")
    asking.until("active")
    forgive(complaints, 409)


def test_a_later_page_of_the_inbox_is_answered_in_place(dev, agent, page, visit, keys, claim):
    sessions = [Session(dev.api, agent, f"Number {number}") for number in range(12)]
    for session in reversed(sessions):
        claim(agent, session)("activities", type="awaiting_input", message="Well?")
    visit("/inbox")
    keys.follow("2 more")
    expect(page.locator("h2")).to_have_text(["Number 1", "Number 0"])

    keys.fill({"Your answer": "Later"}, page.locator(f"#{sessions[0].id}"))
    keys.fill({"Your answer": "Now"}, page.locator(f"#{sessions[1].id}"))
    keys.press("Send answer", page.locator(f"#{sessions[1].id}"))

    expect(page.locator("h2")).to_have_text(["Number 0"])
    expect(page.get_by_label("Your answer")).to_have_value("Later")


def test_a_real_worker_s_request_shows_what_would_happen(dev, agent, start_worker, page, visit, keys):
    start_worker("--acp", "--permissions", "ask")
    script = r"""
old = "".join(f"line {number} of a file that is large\n" for number in range(9000))
edit = {"type": "diff", "path": "big.py", "oldText": old, "newText": old.replace("line 8000 ", "edited ")}
ask("Edit", content=[edit])
ask("Remove", title="Delete /srv/data", rawInput=None)
ask("Bash", rawInput={"command": "true " * 70_000})
"""
    session = Session(dev.api, agent, script)
    visit(f"/sessions/{session.id}")
    request = page.locator("#requests")

    expect(request.locator("[data-new='8001'] ins")).to_contain_text("edited of a file")
    keys.press("Approve")
    expect(request).to_contain_text("Delete /srv/data")
    keys.press("Approve")
    expect(request).to_contain_text("some of it is missing")
    keys.follow("Read all of it")
    keys.press("Approve, with part unseen")
    session.until("complete")


def test_a_spent_budget_is_raised_from_the_inbox(dev, agent, page, visit, keys, claim):
    dev.api.patch(agent, budget={"usd": 1, "period": "day"})
    claim(agent, Session(dev.api, agent, "Costly"))("complete", usage={"costUsd": 1.5})
    held = Session(dev.api, agent, "Next")
    visit("/inbox")
    expect(page.get_by_role("heading", name="The budget of tester is spent")).to_be_visible()
    inspect(page, "inbox-budget")

    keys.fill({"Budget in dollars": "10"})
    keys.press("Save budget")

    expect(page.locator("#inbox")).to_have_text("Nothing is waiting for you.")
    assert (held.get()["status"], dev.api.get(agent)["budget"]) == ("queued", {"usd": 10, "period": "day"})


@pytest.fixture
def launching(start_dev):
    return start_dev("--", "sh")


class TestWithALauncher:
    @pytest.fixture
    def dev(self, launching):
        return launching

    def test_a_session_is_started_on_a_repository_and_its_diff_is_read(self, agent, host, page, visit, keys):
        poem = "".join(f"line {number}\n" for number in range(30))
        app = host.repository({"a b.txt": poem, "old.txt": "x\n" * 9, "gone": "y\n", "run.sh": "z\n", "dos": "a\r\n"})
        script = (
            "sed -i s/line.7/seven/ 'a b.txt'; mv old.txt new.txt; rm gone; chmod +x run.sh; : > empty; "
            r"printf '\0\1' > blob; printf 'caf\351' > é; printf 'a\n' > dos"
        )
        keys.follow("New session")
        fields = {"Repository URL": app.url, "Access token": app.named()["token"], "The work becomes": "a pushed"}
        keys.fill({"Prompt": script, **fields, "Fairness key": "ana"})
        inspect(page, "new-session")
        keys.press("Create session")
        expect(page.locator("#summary .badge")).to_have_text("complete")
        expect(page.locator("#work")).to_contain_text(app.branches()[0])
        expect(page.locator("#details")).to_contain_text("ana weight 1")

        keys.follow("Changes")
        names = ["a b.txt +1 −1", "blob new binary", "dos +1 −1", "empty new", "gone deleted +0 −1"]
        names += ["new.txt was old.txt", "run.sh executable", "é new +1 −0"]
        expect(page.locator(".file > summary, p.file")).to_have_text(names)
        expect(page.locator("[data-old='8'] del, [data-new='8'] ins")).to_have_text(["line 7", "seven"])
        expect(page.locator("#file-2").locator("del, ins")).to_have_text(["a^M", "a"])
        expect(page.locator("#file-7")).to_contain_text("No newline at the end")
        colours = page.locator("del, ins").evaluate_all("all => all.map((it) => getComputedStyle(it).backgroundColor)")
        assert len(set(colours)) == 2
        inspect(page, "changes")

        keys.follow("Launches and checkpoints")
        expect(page.locator("td.wide")).to_contain_text(["launching a worker", "attempt 1", "checked out", "pushed"])
        inspect(page, "machines")

    def test_checkpoints_and_a_long_diff_are_shown(self, dev, agent, host, page, visit, keys):
        app = host.repository({"README.md": "Hello\n"})
        session = Session(dev.api, agent, "seq 12000 > a; seq 3 > b", repositories=[app.named()], conversation=True)
        session.until("idle")
        visit(f"/sessions/{session.id}")
        expect(page.locator("#machine")).to_contain_text("number 1")
        expect(page.locator("#machine")).to_contain_text("default, idle")

        keys.follow("Changes")
        first = page.locator("ins").all_text_contents()
        keys.follow("More of the diff")

        assert len(first) > 5000
        assert first + page.locator("ins").all_text_contents() == [str(n) for n in [*range(1, 12001), 1, 2, 3]]
