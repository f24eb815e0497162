"""Managing a workspace in the dashboard, with a keyboard and at a phone's width."""

import re

from playwright.sync_api import expect

from harness.browser import inspect
from harness.dashboard_fixtures import forgive
from harness.waiting import wait_until
from harness.worker import Session

pytest_plugins = ["harness.worker_fixtures", "harness.dashboard_fixtures"]


def done(page, words):
    expect(page.locator("#done")).to_have_text(words)


def test_an_empty_workspace_leads_to_its_first_session(dev, page, visit, keys):
    step = page.locator("[aria-current=step]")
    expect(step).to_contain_text("There is no agent yet")
    inspect(page, "first-steps")
    keys.follow("Create an agent")
    keys.fill({"Name": "coder"})
    inspect(page, "new-agent")
    keys.press("Create agent")
    expect(page.get_by_role("heading", level=1)).to_have_text("coder")

    keys.follow("Overview")
    expect(step).to_contain_text("leasehold worker --agent coder")
    dev.api.new_worker(f"/agents/{dev.api.get('/agents')['agents'][0]['agentId']}")
    page.reload()
    keys.follow("Start the first session")
    keys.fill({"Prompt": "Say hello"})
    keys.press("Create session")
    expect(page.locator("#summary .badge")).to_have_text("queued")

    keys.follow("Overview")
    expect(page.locator(".counts")).to_contain_text("1queued")


def test_an_agent_is_changed_paused_and_deleted(dev, page, visit, keys, complaints):
    repository = {"url": "https://git.example.com/app.git", "token": "secret", "username": "bot", "path": "app"}
    tool = {"type": "builtin", "name": "deploy", "description": "Ship", "parameters": {}, "policy": "requires_approval"}
    agent = dev.api.new_agent(repositories=[repository], tools=[tool], limits={"turns": 5}, setup="\nnpm ci\n")
    before = dev.api.get(agent)
    keys.follow("Agents")
    keys.follow("tester")
    assert "secret" not in page.content()
    keys.press("Save agent")
    done(page, "Saved.")
    assert dev.api.get(agent) == before

    fields = {"Instructions": "Be brief.\nTest first.", "Branch": "two..dots", "Budget in": "50", "Cost limit": "2.5"}
    keys.fill(fields)
    keys.press("Save agent")
    expect(page.get_by_role("alert")).to_contain_text("ref")
    inspect(page, "agent")
    keys.fill({"Branch": "next"})
    keys.press("Save agent")
    expect(page.locator("#summary")).to_contain_text("revision 2")
    saved = dev.api.get(agent)
    assert (saved["instructions"], saved["budget"]) == ("Be brief.\nTest first.", {"usd": 50, "period": "month"})
    assert saved["limits"] == before["limits"] | {"costUsd": 2.5}
    assert saved["repositories"] == [before["repositories"][0] | {"ref": "next"}]
    assert (saved["tools"], saved["setup"]) == (before["tools"], before["setup"])

    keys.fill({"Repository URL": "https://git.example.com/new.git", "Access token": "other"})
    dev.api.patch(agent, model="theirs")
    keys.press("Pause")
    expect(page.locator("#summary .badge")).to_have_text("paused")
    keys.press("Save agent")
    expect(page.get_by_role("alert")).to_contain_text("has changed since this form was shown")
    expect(page.locator("[name=revision]")).to_have_value("3")
    keys.press("Save agent")
    expect(page.locator("#summary")).to_contain_text("revision 4")
    last = dev.api.get(agent)
    assert (last["paused"], last["model"]) == (True, "theirs")
    assert last["repositories"] == [saved["repositories"][0] | {"url": "https://git.example.com/new.git"}]
    keys.press("Delete")
    expect(page.locator("main")).to_contain_text("There is no agent yet")
    forgive(complaints, 400)
    forgive(complaints, 409)


def test_a_key_is_shown_once_and_revoked(dev, page, visit, keys):
    keys.follow("Admin")
    keys.follow("Keys")
    keys.fill({"Name": "deploy bot", "Expires after": "30"})
    keys.press("Create key")
    expect(page.get_by_label("Key", exact=True)).to_be_focused()
    secret = page.get_by_label("Key", exact=True).input_value()
    inspect(page, "new-key")
    assert dev.api.acting_as(secret).request("GET", "/agents").status_code == 200

    keys.follow("Done")
    row = page.get_by_role("row", name="deploy bot")
    expect(row.locator("[data-label]")).to_have_text([re.compile("now|ago"), "in 29 days"])
    assert secret not in page.content()
    keys.press("Revoke", row)

    expect(row).to_have_count(0)
    assert dev.api.acting_as(secret).request("GET", "/agents").status_code == 401


def test_an_environment_gets_a_key(dev, page, visit, keys):
    environment = dev.api.post("/environments", name="pool")["environmentId"]
    visit("/keys", live=False)
    keys.fill({"Keys of": "the environment"})
    with page.expect_navigation():
        keys.press("Show")
    keys.fill({"Name": "rack 1"})
    keys.press("Create key")
    keys.follow("Done")

    expect(page.locator("#keys")).to_contain_text("rack 1")
    assert [key["name"] for key in dev.api.get(f"/environments/{environment}/keys")["keys"]] == ["rack 1"]


def test_members_are_added_promoted_and_removed(dev, page, visit, keys, complaints):
    def roles():
        return {member["userId"]: member["role"] for member in dev.api.get("/members")["members"]}

    keys.follow("Admin")
    keys.press("Remove")
    expect(page.get_by_role("alert")).to_have_text("A workspace must keep an admin.")
    keys.fill({"User id": " auth0|ben/1 "})
    keys.press("Add member")
    ben = page.get_by_role("row", name="ben")
    keys.press("Make admin", ben)
    expect(ben.locator(".badge")).to_have_text("admin")
    keys.fill({"User id": "auth0|ben/1"})
    keys.press("Add member")
    expect(page.get_by_role("alert")).to_contain_text("a member already")
    assert roles() == {"admin": "admin", "auth0|ben/1": "admin"}
    inspect(page, "members")
    keys.press("Remove", ben)
    expect(ben).to_have_count(0)

    keys.follow("Audit log")
    expect(page.locator("summary")).to_contain_text(["member removed", "member updated", "member added"])
    assert roles() == {"admin": "admin"}
    forgive(complaints, 409)


def test_a_webhook_is_added_changed_rotated_and_deleted(dev, agent, receiver, page, visit, keys, complaints):
    visit("/webhooks")
    keys.fill({"URL": receiver.url, "Event types": "agent.session_qeued"})
    keys.press("Add webhook")
    expect(page.get_by_role("alert")).to_contain_text("matches no event")
    keys.fill({"Event types": "agent.session_queued, budget.*"})
    keys.press("Add webhook")
    first = page.get_by_label("Signing secret").input_value()
    keys.follow("Done")
    keys.press("Rotate secret")
    second = page.get_by_label("Signing secret").input_value()
    Session(dev.api, agent, "Hello")
    wait_until(lambda: receiver.accepted, "a delivery")
    assert first != second
    assert receiver.events(first) == receiver.events(second)

    keys.follow("Done")
    keys.fill({"Event types": "task.updated"}, page.locator("#webhook"))
    keys.press("Save webhook")
    done(page, "Saved.")
    keys.press("Disable")
    expect(page.locator("#webhook .badge")).to_have_text("disabled")
    [saved] = dev.api.get("/webhooks")["webhooks"]
    assert (saved["eventTypes"], saved["enabled"]) == (["task.updated"], False)
    keys.press("Delete")
    expect(page.locator("main")).to_contain_text("There is no webhook yet")
    forgive(complaints, 400)


def test_what_was_typed_for_one_webhook_never_goes_to_another(dev, agent, receiver, page, visit, keys):
    first, second = (dev.api.post("/webhooks", url=f"{receiver.url}/{name}")["webhookId"] for name in "ab")
    visit("/webhooks")
    keys.fill({"URL": f"{receiver.url}/typed"}, page.locator(f"#{first}"))

    dev.api.call("DELETE", f"/webhooks/{first}")
    Session(dev.api, agent, "Something happens")

    expect(page.locator(f"#{second}").get_by_label("URL")).to_have_value(f"{receiver.url}/b")
    expect(page.locator(f"#{first}").get_by_role("button", name="Save webhook")).to_be_disabled()


def test_the_charts_show_spend_against_the_budget_waits_and_outcomes(dev, agent, page, visit, keys, claim):
    for _ in range(3):
        claim(agent, Session(dev.api, agent, "Fine"))("complete", usage={"inputTokens": 5000, "costUsd": 4.25})
    claim(agent, Session(dev.api, agent, "Broken"))("fail", errorMessage="No.")
    keys.follow("Spending")
    keys.fill({"Budget in dollars": "20", "Period": "each day"})
    keys.press("Save budget")
    expect(page.get_by_role("img", name="Spend: $12.75 of $20.00 today")).to_be_visible()
    expect(page.locator("#usage tbody tr")).to_contain_text("15,000 in")

    keys.follow("Overview")
    keys.follow("Last hour")
    outcomes = page.locator(".chart", has=page.get_by_role("img", name="Outcomes: 3 of 4 runs completed"))
    keys.activate(outcomes.locator("summary"))
    failed = outcomes.locator("td:nth-child(4)").all_inner_texts()
    assert (len(failed), sum(map(int, failed))) == (12, 1)
    expect(page.get_by_role("img", name="Queue wait: median")).to_be_visible()
    expect(page.locator(".chart", has_text="Spend").locator("rect")).to_have_count(1)


def test_every_page_is_accessible_and_fits_its_screen(dev, receiver, page, visit, claim):
    long = "unbroken" * 30
    agent = dev.api.new_agent(long, model=long, budget={"usd": 5, "period": "month"})
    dev.api.patch("", budget={"usd": 40, "period": "month"})
    dev.api.post("/webhooks", url=f"{receiver.url}/{long}", eventTypes=["agent.session_complete"])
    dev.api.post("/webhooks", url=receiver.url)
    dev.api.call("PUT", f"/members/{long}", {"role": "member"})
    claim(agent, Session(dev.api, agent, "Done"))("complete", usage={"inputTokens": 9, "costUsd": 4.2})
    claim(agent, Session(dev.api, agent, "Unpriced"))("fail", errorMessage=long, usage={"inputTokens": 900})
    session = Session(dev.api, agent, long)
    nested = "".join(f"{'  ' * depth}- deep\n" for depth in range(15))
    claim(agent, session)("activities", type="awaiting_input", message=f"{long} [](http://a.example)\n{nested}")
    wait_until(lambda: receiver.accepted, "a delivery")

    pages = ["sessions", "agents", "workers", "spending", "keys", "webhooks", "audit", "inbox", "members"]
    paths = {name: f"/{name}" for name in pages} | {"overview": "", "session": f"/sessions/{session.id}"}
    for name, path in (paths | {"agent": agent, "reference": "/reference?api=work"}).items():
        visit(path, live=False)
        inspect(page, f"all-{name}")
