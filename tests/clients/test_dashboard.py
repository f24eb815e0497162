"""The dashboard in headless Chromium: signing in, and pages that keep up with their sessions."""

import re
import shlex
from functools import partial

import httpx
import pytest
from playwright.sync_api import expect

from harness.browser_front import BrowserFront
from harness.dashboard_fixtures import forgive
from harness.issuer import CLIENT_ID
from harness.waiting import wait_until
from harness.worker import Session

pytest_plugins = ["harness.worker_fixtures", "harness.dashboard_fixtures"]

MARKUP = '"><img src=x onerror=alert(1)><a href="javascript:alert(1)">link</a>'
SCRIPT_URL = "javascript:alert(1)"
# A page also refreshes at each heartbeat, which would hide a lost event. So it hears only the first.
WATCH_STREAMS = """
window.streams = { made: 0, opened: 0 };
window.EventSource = class extends EventSource {
  constructor(url) {
    super(url);
    streams.made += 1;
    super.addEventListener('open', () => (streams.opened += 1));
  }
  addEventListener(type, listener) {
    super.addEventListener(type, listener, { once: type === 'heartbeat' });
  }
};
"""

in_both_modes = pytest.mark.parametrize("dev", ["streaming", "buffered"], indirect=True)


@pytest.fixture
def dev(request, start_dev):
    return start_dev("--buffered-streams") if getattr(request, "param", None) == "buffered" else start_dev()


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def status(page):
    return page.locator("#summary .badge")


@pytest.mark.parametrize(("dev", "reconnects"), [("streaming", False), ("buffered", True)], indirect=["dev"])
def test_the_list_follows_a_session_from_queued_to_complete(dev, agent, page, visit, reconnects, claim):
    page.add_init_script(WATCH_STREAMS)
    visit("/sessions")
    page.evaluate("window.sameDocument = true")
    badge = page.get_by_role("row", name="Review the change").locator(".badge")

    session = Session(dev.api, agent, "Review the change")
    expect(badge).to_have_text("queued")
    report = claim(agent, session)
    expect(badge).to_have_text("active")
    report("complete", result="Fine")
    expect(badge).to_have_text("complete")

    assert page.evaluate("[window.sameDocument, streams.made, streams.opened > 1]") == [True, 1, reconnects]


@in_both_modes
def test_a_question_is_answered(dev, agent, page, visit, claim):
    session = Session(dev.api, agent, "Release it")
    page.add_init_script(WATCH_STREAMS)
    visit(f"/sessions/{session.id}")
    report = claim(agent, session)

    report("activities", type="awaiting_input", message="Which branch?")
    expect(page.locator("#reply")).to_contain_text("Which branch?")
    page.get_by_label("Your answer").fill("main,\nplease")
    press(page, "Send answer")

    expect(status(page)).to_have_text("active")
    assert [event["text"] for event in session.events() if event["type"] == "message"] == ["main,\nplease"]
    report("complete", result="Released from main")
    expect(page.locator("#timeline")).to_contain_text("Released from main")
    expect(page.get_by_role("textbox")).to_have_count(0)


@in_both_modes
def test_a_webhook_is_redelivered(dev, agent, receiver, page, visit):
    secret = dev.api.post("/webhooks", url=receiver.url, eventTypes=["agent.session_queued"])["secret"]
    session = Session(dev.api, agent, "Hello")
    wait_until(lambda: receiver.accepted, "the first delivery")
    visit("/webhooks")
    row = page.get_by_role("row", name=session.id)

    press(page, "Redeliver")

    expect(row.locator("[data-label=attempts]")).to_have_text("2")
    expect(row.locator(".badge")).to_have_text("delivered")
    first, second = receiver.events(secret)
    assert first == second


def test_a_session_is_created_cancelled_and_retried(dev, agent, page, visit):
    page.get_by_role("link", name="New session").click()
    page.get_by_label("Prompt").fill("Tidy up\nthe imports")
    page.get_by_label("Priority").select_option("1")
    press(page, "Create session")
    expect(status(page)).to_have_text("queued")
    press(page, "Cancel session")
    expect(status(page)).to_have_text("cancelled")
    press(page, "Retry")
    expect(status(page)).to_have_text("queued")

    copy, first = dev.api.list_all("/sessions", "sessions")
    assert (first["prompt"], first["priority"], first["status"]) == ("Tidy up\nthe imports", 1, "cancelled")
    assert copy["retryOf"] == first["sessionId"]
    assert page.url.endswith(copy["sessionId"])


def test_each_tool_call_is_decided_by_its_own_button(dev, page, visit, claim):
    tool = {"type": "builtin", "name": "deploy", "description": "Ship", "parameters": {}, "policy": "requires_approval"}
    agent = dev.api.new_agent(tools=[tool])
    session = Session(dev.api, agent, "Ship it")
    report = claim(agent, session)
    visit(f"/sessions/{session.id}")
    requests = page.locator("#requests .request")

    for target in ("production", "staging"):
        report("activities", type="tool_call", data={"id": target, "name": "deploy", "arguments": {"to": target}})
    expect(requests).to_have_count(2)
    press(requests.filter(has_text="staging"), "Approve")
    expect(requests).to_have_count(1)
    press(requests.filter(has_text="production"), "Deny")
    expect(requests).to_have_count(0)

    decided = [(each["data"]["id"], each["data"]["allowed"]) for each in session.activities("policy_decision")]
    assert decided == [("staging", True), ("production", False)]
    expect(page.locator("#timeline .note")).to_contain_text(["deploy approved by admin", "deploy denied by admin"])


def test_a_live_update_keeps_typed_text_the_caret_and_open_folds(dev, agent, page, visit, claim):
    session = Session(dev.api, agent, "Talk", conversation=True)
    report = claim(agent, session)
    report("activities", type="thought", message="Let me think")
    visit(f"/sessions/{session.id}")
    page.locator("#timeline summary").click()
    page.get_by_role("textbox").press_sequentially("Use main")
    page.keyboard.press("Home")

    report("activities", type="awaiting_input", message="Which branch?")
    expect(page.locator("#reply")).to_contain_text("Which branch?")
    page.keyboard.type("Yes. ")

    expect(page.get_by_label("Your answer")).to_have_value("Yes. Use main")
    expect(page.get_by_text("Let me think")).to_be_visible()
    session.post("cancel")
    expect(status(page)).to_have_text("cancelled")
    expect(page.get_by_role("textbox")).to_have_value("Yes. Use main")


def test_the_keyboard_keeps_its_place_in_a_changing_list(dev, agent, page, visit):
    first = Session(dev.api, agent, "First")
    visit("/sessions")
    for key in ("Tab", "Enter", "Tab"):
        page.keyboard.press(key)
    expect(page.get_by_role("link", name="New session")).to_be_focused()
    for _ in ("Status", "Agent", "Filter", "First"):
        page.keyboard.press("Tab")

    Session(dev.api, agent, "Second")
    expect(page.locator("#sessions a")).to_have_text(["Second", "First"])
    page.keyboard.press("Enter")

    expect(page).to_have_url(re.compile(first.id))


def test_a_page_catches_up_after_the_stack_restarts(dev, agent, page, visit, complaints):
    visit("/sessions")

    dev.restart()
    Session(dev.api, agent, "After the restart")

    expect(page.get_by_role("link", name="After the restart")).to_be_visible()
    complaints[:] = [each for each in complaints if "net::ERR_" not in each]


@pytest.mark.parametrize("dev", ["buffered"], indirect=True)
def test_an_open_page_asks_to_sign_in_once_its_cookie_is_gone(dev, page, visit, complaints):
    visit("/workers")

    page.context.clear_cookies()

    expect(page.get_by_role("heading")).to_have_text("Sign in to Leasehold")
    forgive(complaints, 401)


def test_the_workspace_is_switched(dev, agent, page, visit):
    dev.api.post("/api/v1/workspaces", name="Second")
    visit("/agents", live=False)
    expect(page.locator("main")).to_contain_text("tester")

    page.get_by_label("Workspace").select_option(label="Second")
    press(page, "Switch")

    expect(page.locator("main")).to_contain_text("There is no agent yet")


def test_markup_and_script_links_show_as_text(dev, page, visit, claim):
    def assert_inert(*places):
        for place in places:
            expect(page.locator(place)).to_contain_text(MARKUP)
        expect(page.locator("body [onerror], main img, [href^='javascript:' i]")).to_have_count(0)

    agent = dev.api.new_agent(MARKUP)
    dev.api.patch("", name=MARKUP)
    worker = f"{agent}/workers/{dev.api.post(f'{agent}/workers', executionMode='cloud', name=MARKUP)['workerId']}"
    session = Session(dev.api, agent, MARKUP, untrustedContext=SCRIPT_URL)
    visit(f"/sessions/{session.id}")

    report = claim(agent, session, worker)
    report("activities", type="progress", message=SCRIPT_URL)
    report("activities", type="plan_updated", data={"plan": [{"content": MARKUP, "status": MARKUP}]})
    report("activities", type="external_url_updated", data={"externalUrl": "https://example.invalid/" + MARKUP})
    report("activities", type="awaiting_input", message=MARKUP)

    # First as patched in, and then as served.
    for _ in range(2):
        assert_inert("#reply", "h1", "#plan", "#timeline", "#facts a", ".account")
        expect(page.locator("#timeline")).to_contain_text(SCRIPT_URL)
        page.reload()
    for path in ("", "/inbox", "/sessions", "/new", "/workers", "/agents", agent, "/keys"):
        visit(path, live=False)
        assert_inert("main")


def test_only_a_web_address_becomes_a_link(dev, receiver, page, visit):
    environment = dev.api.post("/environments", name="pool")["environmentId"]
    runner = dev.api.acting_as(dev.api.post(f"/environments/{environment}/keys")["key"])
    session = Session(dev.api, dev.api.new_agent(environmentId=environment), "Hello")
    worker = runner.post("/api/workers/register", hostname="box")
    runner, held = runner.acting_as(worker["runtimeToken"]), f"/api/sessions/{session.id}"
    runner.post(f"{held}/status", status="running")
    urls = [SCRIPT_URL, " JaVa\tScript:alert(1)", "data:text/html,<b>", receiver.url]

    refused = runner.request("POST", f"{held}/completion", {"summary": "Done", "pullRequestUrl": SCRIPT_URL})
    runner.post(f"{held}/completion", summary="Done", artifacts=[{"type": "file", "url": url} for url in urls])
    visit(f"/sessions/{session.id}")

    assert refused.status_code == 400
    expect(page.locator("#work li")).to_contain_text(urls)
    expect(page.locator("#work a")).to_have_text([receiver.url])


@pytest.fixture
def run_hint(dev, page, visit, leasehold, receiver):
    """`run_hint(path)` runs the commands of that page's empty state, and gives the last one's process."""
    start = partial(leasehold, env={"LEASEHOLD_URL": dev.url, "LEASEHOLD_TOKEN": dev.user_token})

    def run(path):
        visit(path, live=False)
        for line in page.locator(".empty code").inner_text().splitlines():
            program, *arguments = shlex.split(re.sub(r"https://\S+", receiver.url, line))
            assert program == "leasehold"
            process = start(*arguments)
            if arguments[0] != "worker":
                assert process.wait() == 0, process.stderr
        return process

    return run


@pytest.mark.parametrize("path", ["/agents", "/new", "/sessions", "/workers"])
def test_an_empty_page_gives_commands_that_fill_it(page, run_hint, path):
    process = run_hint(path)
    if path == "/workers":
        process.expect("is waiting")

    page.reload()
    expect(page.locator(".empty")).to_have_count(0)


@pytest.mark.parametrize("name", ["tester", "it's $HOME; --odd"])
def test_the_commands_name_an_agent_that_exists(dev, receiver, run_hint, name):
    dev.api.new_agent(name)

    run_hint("/webhooks")
    run_hint("/webhooks")
    run_hint("/workers")

    [session] = dev.api.list_all("/sessions", "sessions")
    assert wait_until(lambda: dev.api.get(f"/sessions/{session['sessionId']}")["result"], "a result") == "SAY HELLO"
    assert wait_until(lambda: receiver.accepted, "a delivery")
    assert len(dev.api.list_all("/agents", "agents")) == 1


@pytest.fixture
def front(owned, lambdas, issuer):
    """The deployed stack, with a workspace for the one person whom the mock issuer signs in."""
    headers = {"authorization": f"Bearer {issuer.token(sub='johndoe')}"}
    lambdas.http.post("/api/v1/workspaces", json={"name": "Platform"}, headers=headers).raise_for_status()
    return owned.enter_context(BrowserFront(lambdas))


def test_signing_in_at_the_issuer_and_out_again(front, issuer, page, complaints):
    assert page.goto(front.url).status == 401
    with page.expect_request(f"{issuer.url}/authorize?*") as authorize:
        page.get_by_role("link", name="Sign in").click()

    expect(page.get_by_role("status")).to_have_text("Live")
    expect(page.locator(".account")).to_contain_text("Platform")
    asked = httpx.URL(authorize.value.url).params
    assert (asked["response_type"], asked["client_id"], asked["code_challenge_method"]) == ("code", CLIENT_ID, "S256")
    [cookie] = page.context.cookies()
    assert (cookie["name"], cookie["httpOnly"], cookie["sameSite"]) == ("leasehold_session", True, "Lax")

    press(page, "Sign out")

    expect(page.get_by_role("heading")).to_have_text("Signed out")
    assert page.context.cookies() == []
    assert page.goto(f"{front.url}/dashboard").status == 401
    forgive(complaints, 401)


@pytest.mark.parametrize(
    ("parameter", "cause"), [("state", "did not begin this sign-in"), ("code_challenge", "gave no token")]
)
def test_a_sign_in_that_was_changed_on_the_way_is_refused(front, page, complaints, parameter, cause):
    to_issuer = page.request.get(f"{front.url}/dashboard/login", max_redirects=0).headers["location"]

    reply = page.goto(str(httpx.URL(to_issuer).copy_set_param(parameter, "x" * 43)))

    assert reply.status == 401
    expect(page.locator("main")).to_contain_text(cause)
    assert [cookie["name"] for cookie in page.context.cookies()] == ["leasehold_sign_in"]
    forgive(complaints, 401)
