"""A person follows an issue's session in the dashboard, to its pull request. The README's picture is of this page."""

import pytest
from playwright.sync_api import expect
from team import Script, Team

from harness.browser import Keyboard, chromium, inspect, watched_page
from harness.dev import Dev
from harness.worker import says

STEPS = ["Find why the greeting is missing", "Print it at start-up", "Add a test, and run the suite"]
OLD = "def main():\n    args = parse()\n    run(args)\n"
NEW = 'def main():\n    args = parse()\n    if not args.quiet:\n        print("Hello, world")\n    run(args)\n'
ANSWER = """The program now greets the world at start-up.

- `main` prints the greeting, unless it is given `--quiet`
- A new test covers both cases, and **all 14 tests pass**"""


def tool(name, result, **fields):
    call = {"id": f"{name}-{len(result)}", "name": name}
    return [{"type": "tool_call", **call, **fields}, {"type": "tool_result", **call, "result": result}]


@pytest.fixture
def team(github, tmp_path):
    script = Script(tmp_path / "script")
    work = says(
        *tool("Grep", "app.py:1:def main():", title="Search for main"),
        *tool("Edit", "ok", title="Edit app.py", diffs=[{"path": "app.py", "oldText": OLD, "newText": NEW}]),
        *tool("Bash", "14 passed in 0.31s", arguments={"command": "pytest -q"}),
        {"type": "plan", "plan": [{"content": step, "status": "completed"} for step in STEPS]},
        {"type": "message", "text": ANSWER},
        {"type": "usage", "inputTokens": 48210, "outputTokens": 1934, "costUsd": 0.17},
    )
    script.will(f"printf '{NEW}' > app.py; {work}")
    with Dev(tmp_path, ["--jsonl", "--", *script.command]) as dev:
        team = Team(dev, github)
        team.connect()
        yield team


def test_a_pull_request_is_in_the_inbox_until_it_is_merged(team):
    team.label(team.issue())
    pull = team.pull()
    complaints = []
    with chromium() as browser, watched_page(browser, complaints) as page:
        keys = Keyboard(page)
        page.goto(team.dev.ready["dashboardUrl"])
        keys.follow("Inbox")
        reviews = page.locator("#reviews")
        expect(reviews.get_by_role("link").first).to_have_attribute("href", pull["html_url"])
        inspect(page, "inbox-review")
        keys.activate(reviews.get_by_role("link").last)
        expect(page.locator("ins")).to_have_text(NEW.splitlines())

        keys.follow("Conversation")
        expect(page.locator("#work")).to_contain_text(f"#{pull['number']} open")
        keys.activate(page.locator("summary", has_text="Edit app.py"))
        page.locator("main").focus()
        inspect(page, "pull-request")
        team.merge(pull["number"])
        expect(page.locator("#work .badge")).to_have_text("merged")
        keys.follow("Inbox")
        expect(page.locator("#inbox")).to_have_text("Nothing is waiting for you.")
    assert complaints == []
