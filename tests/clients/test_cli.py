"""The everyday commands, typed beside a running `leasehold dev` with no connection flags."""

import codecs
import json
import os
import pty
import re
import subprocess

import pytest

from harness.paths import binary
from harness.process import Process
from harness.terminal import Terminal
from harness.waiting import PATIENCE, wait_until
from harness.worker import says

pytest_plugins = ["harness.worker_fixtures"]

CREATE = ("session", "create", "--agent", "tester")
ASKS = says({"type": "question", "text": "Which branch?"}) + """read -r a; echo '{"type": "result", "result":' "$a}" """


@pytest.fixture
def cli(dev, tmp_path):
    """The user who started `dev`, in another folder."""
    return Terminal(dev.folder, tmp_path)


@pytest.fixture
def create(cli, agent):
    return lambda *arguments, **options: cli(*CREATE, *arguments, **options).out.removesuffix("\n")


def test_a_worker_and_a_followed_session_need_no_connection_flags(cli, owned):
    cli("agent", "create", "tester")
    command = [binary("leasehold"), "worker", "--agent", "tester", "--", "tr", "a-z", "A-Z"]
    owned.enter_context(Process(command, cli.folder, cli.env))
    session, *steps = cli(*CREATE, "--follow", "hello").out.splitlines()

    assert re.fullmatch(r"ses_\w+", session)
    assert re.search(r"queued\n.*started by \w+ \(attempt 1\)\n.*result: HELLO\n.*complete", "\n".join(steps))
    assert (cli.folder / cli.env["XDG_DATA_HOME"] / "leasehold/sessions" / session).is_dir()


def test_an_agent_from_creation_to_deletion(cli, start_worker):
    (cli.folder / "rules.txt").write_text("Be brief.", encoding="utf-16")
    made = cli.json("agent", "create", "reviewer", "--instructions-file", "rules.txt", "--limits", '{"turns": 2}')
    assert (made["instructions"], made["limits"]["turns"]) == ("Be brief.", 2)

    changed = cli.json("agent", "update", "reviewer", "--model", "some-model")
    assert (changed["revision"], changed["instructions"]) == (2, "Be brief.")
    assert cli.json("agent", "pause", made["agentId"])["paused"] is True
    assert cli.json("agent", "resume", "reviewer")["paused"] is False
    assert re.search(r"^model +some-model$", cli("agent", "show", "reviewer").out, re.MULTILINE)
    assert re.search(rf"^{made['agentId']} +reviewer +2 +some-model", cli("agent", "list").out, re.MULTILINE)

    worker = start_worker("--name", "laptop", agent="reviewer")
    assert re.search(rf"{worker.id} +laptop +cloud +online", cli("agent", "workers", "reviewer").out)
    cli("agent", "delete", "reviewer")
    assert 'no agent has the id or name "reviewer"' in cli("agent", "show", "reviewer", status=1).err


def test_sessions_are_listed_shown_cancelled_retried_and_deleted(cli, create):
    first = create("First", "--priority", "1", "--metadata", '{"ticket": 7}', "--context", "From an issue.")
    second = create("Second", "--not-before", "15m")
    shown = cli.json("session", "show", first)
    assert (shown["priority"], shown["metadata"], shown["untrustedContext"]) == (1, {"ticket": 7}, "From an issue.")
    assert re.fullmatch(
        rf"SESSION ID .*\n{second} +pending .*Second\n{first} +queued .*First\n", cli("session", "list").out
    )
    assert [each["sessionId"] for each in cli.json("session", "list", "--limit", "1")["sessions"]] == [second]

    assert cli("session", "cancel", first).err == "The session is cancelled.\n"
    cancelled = cli.json("session", "list", "--agent", "tester", "--status", "cancelled")["sessions"]
    assert [each["sessionId"] for each in cancelled] == [first]
    assert "cancelled" in cli("session", "follow", first, status=1).err
    copy = cli.json("session", "retry", first)
    assert (copy["retryOf"], copy["status"], copy["prompt"]) == (first, "queued", "First")

    cli("session", "delete", first)
    assert "404" in cli("session", "show", first, status=1).err


def test_follow_shows_progress_while_the_command_still_runs(cli, create, start_worker, owned):
    start_worker("--jsonl")
    call = says({"type": "tool_call", "name": "grep", "arguments": "TODO"})
    session = create(f"{call}until [ -e {cli.folder}/go ]; do sleep 0.05; done; echo the cause >&2; exit 1")
    follower = owned.enter_context(Process([binary("leasehold"), "session", "follow", session], cli.folder, cli.env))

    follower.expect("tool: grep TODO")
    assert follower.running
    (cli.folder / "go").touch()
    assert follower.wait() == 1
    assert follower.stderr.endswith("the cause\n")


def test_follow_rides_out_a_server_restart_and_repeats_nothing(dev, cli, create, start_worker, owned):
    session = create("echo done")
    command = [binary("leasehold"), "session", "follow", session, "--json"]
    follower = owned.enter_context(Process(command, cli.folder, cli.env))
    follower.expect("session.created")
    dev.restart()
    start_worker()

    assert follower.wait() == 0
    head = cli.json("session", "show", session)["head"]
    assert [json.loads(line)["seq"] for line in follower.stdout.splitlines()] == list(range(1, head + 1))


def test_a_question_is_shown_and_answered_with_reply(cli, create, start_worker):
    start_worker("--jsonl")
    session = create(ASKS)
    asked = cli("session", "follow", session)
    assert "question: Which branch?" in asked.out
    assert f"leasehold session reply {session}" in asked.err

    answered = cli("session", "reply", session, "--follow", stdin="main".encode("utf-16")).out
    assert re.search(r'you: main\n.*result: .*"main"', answered, re.DOTALL)
    assert "Which branch?" not in answered


def test_at_a_terminal_follow_takes_the_answer_itself(cli, create, start_worker, owned):
    start_worker("--jsonl")
    session = create(ASKS)
    keyboard, terminal = (owned.enter_context(os.fdopen(end, "wb", buffering=0)) for end in pty.openpty())
    keyboard.write(b"main\n")
    command = [binary("leasehold"), "session", "follow", session]
    subprocess.run(command, stdin=terminal, capture_output=True, env=cli.env, timeout=PATIENCE, check=True)

    assert cli.json("session", "show", session)["result"]["text"] == "main"


def test_a_conversation_is_continued_exported_and_archived(cli, create, start_worker):
    start_worker()
    session = create("echo one", "--conversation")
    assert "result: one" in cli("session", "follow", session).out
    assert "result: two" in cli("session", "reply", session, "echo two", "--follow").out

    head, *events = [json.loads(line) for line in cli("session", "export", session).out.splitlines()]
    assert (head["session"]["sessionId"], head["session"]["prompt"]) == (session, "echo one")
    assert [event["seq"] for event in events] == list(range(1, head["session"]["head"] + 1))
    assert [event["text"] for event in events if event["type"] == "result"] == ["one\n", "two\n"]
    cli("session", "archive", session)
    assert "409" in cli("session", "reply", session, "echo three", status=1).err


def test_a_prompt_is_read_in_utf8_and_utf16_from_a_file_or_standard_input(cli, agent):
    prompt, file = "naïve 日本語 🦀\r\nsecond line\n", cli.folder / "prompt.txt"
    for encoding in ("utf-8", "utf-16-le", "utf-16-be"):
        for mark in ("", "\ufeff"):
            file.write_bytes(data := (mark + prompt).encode(encoding))
            assert cli.json(*CREATE, "--file", file)["prompt"] == prompt, (encoding, mark)
            assert cli.json(*CREATE, stdin=data)["prompt"] == prompt, (encoding, mark)
    assert cli.json(*CREATE, "-", stdin=b"piped")["prompt"] == "piped"


def test_a_prompt_that_cannot_be_read_is_refused_by_cause(cli, agent):
    causes = {
        "line\ncafé".encode("cp1252"): "not valid UTF-8 at byte 8 (line 2)",
        "text".encode("utf-32"): "UTF-32",
        codecs.BOM_UTF16_LE + b"odd": "not valid UTF-16",
        b"Review the menu\0": "NUL",
        b"": "prompt",
    }
    for data, cause in causes.items():
        assert cause in cli(*CREATE, stdin=data, status=1).err
    assert "cannot read missing.txt" in cli(*CREATE, "--file", "missing.txt", status=1).err
    assert cli.json("session", "list") == {"sessions": []}


def test_terminal_escapes_in_session_text_do_not_get_out(cli, create, start_worker):
    text = "\x1b[2J\x1b]0;title\x07\x9b31m\r\x08\u202eshown"
    start_worker("--jsonl")
    lines = [{"type": kind, "text": text} for kind in ("progress", "message", "error")]
    session = create(f"# {text}\n{says({'type': 'tool_call', 'name': text}, *lines)}", "--context", text)

    outputs = [cli("session", "follow", session, *flags, status=1) for flags in ([], ["--json"])]
    outputs += [cli("session", "list"), cli("session", "show", session), cli("session", "export", session)]
    for output in outputs:
        assert r"\u001b[2J" in output.out
        assert not re.search(r"[\x00-\x08\x0b-\x1f\x7f-\x9f\u202e]", output.out + output.err)
    assert cli.json("session", "show", session)["untrustedContext"] == text


def test_a_webhook_from_creation_to_deletion(cli, create, receiver):
    made = cli.json("webhook", "create", receiver.url, "--event", "agent.session_queued")
    webhook, session = made["webhookId"], create("Hello")
    assert [event["subject"] for event in wait_until(lambda: receiver.events(made["secret"]), "an event")] == [session]
    assert receiver.url in cli("webhook", "list").out
    assert made["secret"] not in cli("webhook", "list", "--json").out

    wait_until(lambda: "delivered" in cli("webhook", "deliveries", webhook).out, "the delivery's record")
    [delivery] = cli.json("webhook", "deliveries", webhook)["deliveries"]
    secret = cli.json("webhook", "rotate-secret", webhook)["secret"]
    receiver.accepted.clear()
    cli("webhook", "redeliver", webhook, delivery["deliveryId"])
    assert cli.json("webhook", "disable", webhook)["enabled"] is False
    cli("webhook", "enable", webhook)
    assert cli.json("webhook", "replay", webhook) == {"replayed": 0}
    assert cli.json("workspace", "audit", "--limit", "1")["entries"][0]["action"] == "webhook_updated"
    assert [event["subject"] for event in wait_until(lambda: receiver.events(secret), "the event again")] == [session]
    cli("webhook", "delete", webhook)
    assert cli("webhook", "list").err == "No webhooks.\n"


def test_workspaces_members_and_keys(dev, cli, agent):
    assert cli.json("workspace", "whoami")["userId"] == dev.ready["userId"]
    other = cli.json("workspace", "create", "Other")["workspaceId"]
    assert {each["workspaceId"] for each in cli.json("workspace", "list")["workspaces"]} == {dev.workspace_id, other}
    assert cli.json("agent", "list", "--workspace", other) == {"agents": []}

    cli("workspace", "add-member", "dana lee", "--role", "admin")
    assert re.search(r"dana lee +admin", cli("workspace", "members").out)
    cli("workspace", "remove-member", "dana lee")
    assert "dana lee" not in cli("workspace", "members").out

    key = cli.json("workspace", "create-key", "ci")
    assert key["keyId"] in cli("workspace", "keys").out
    assert "tester" in cli("agent", "list", LEASEHOLD_TOKEN=key["key"]).out
    cli("workspace", "revoke-key", key["keyId"])
    assert "401" in cli("agent", "list", LEASEHOLD_TOKEN=key["key"], status=1).err


def test_a_stranger_is_told_how_to_connect_and_each_way_works(dev, agent, tmp_path):
    stranger = Terminal(tmp_path)

    assert "start `leasehold dev`" in stranger("agent", "list", status=1).err
    assert f"no credential for {dev.url}" in stranger("agent", "list", "--url", dev.url, status=1).err
    assert "tester" in stranger("agent", "list", "--data", dev.data).out
    for token in (dev.user_token, dev.api_key):
        assert "tester" in stranger("agent", "list", LEASEHOLD_URL=f"{dev.url}/", LEASEHOLD_TOKEN=token).out


def test_a_stored_token_is_not_sent_to_another_url(cli, receiver):
    assert "no credential" in cli("agent", "list", "--url", receiver.url, status=1).err
    assert receiver.accepted == []


def test_completions(tmp_path, spawn):
    cli = Terminal(tmp_path)
    for shell in ("zsh", "fish", "powershell", "elvish"):
        assert "answer-timeout" in cli("completions", shell).out
    (tmp_path / "script").write_text(cli("completions", "bash").out)
    press_tab = (
        'COMP_WORDS=(leasehold session re); COMP_CWORD=2; _leasehold leasehold re session; echo "${COMPREPLY[@]}"'
    )
    bash = spawn("bash", "-c", f"source ./script; {press_tab}")

    assert (bash.wait(), bash.stdout) == (0, "reply retry\n")


def test_budgets_prices_and_usage(cli, owned):
    cli("agent", "create", "tester", "--limits", '{"costUsd": 5}', "--budget", "50/day")
    cli("workspace", "update", "--budget", "2/month", "--prices", '{"*": {"input": 3, "output": 15}}')
    assert cli("usage").err == "Nothing was used in these days.\n"
    script = says({"type": "usage", "inputTokens": 1_000_000}) + says({"type": "result", "result": "Done"})
    command = [binary("leasehold"), "worker", "--agent", "tester", "--jsonl", "--", "sh", "-c", script]
    owned.enter_context(Process(command, cli.folder, cli.env))
    cli(*CREATE, "--follow", "First")

    assert re.search(r"tester +1000000 .*\nTotal +1000000 +0 +0 +0 +3", cli("usage", "--by", "agent").out)
    assert cli.json("usage")["total"]["estimatedCostUsd"] == 3
    assert ",tester,admin,1000000,0,0,0,3,3,0," in cli("usage", "--csv").out

    held = cli(*CREATE, "Second").out.strip()
    assert cli.json("session", "show", held)["pendingReason"] == "budget"
    assert cli.json("workspace", "update", "--budget", "none")["budget"] is None
    wait_until(lambda: cli.json("session", "show", held)["status"] == "complete", "the held session")


def test_under_a_budget_what_a_cancelled_run_spent_is_counted(cli, owned):
    cli("agent", "create", "tester", "--budget", "1/day")
    script = says({"type": "usage", "costUsd": 7}) + "sleep 170"
    command = [binary("leasehold"), "worker", "--agent", "tester", "--jsonl", "--", "sh", "-c", script]
    owned.enter_context(Process(command, cli.folder, cli.env))
    session = cli(*CREATE, "First").out.strip()
    wait_until(lambda: cli.json("usage")["total"]["costUsd"] == 7, "the cost")
    cli("session", "cancel", session)
    assert cli.json("session", "show", cli(*CREATE, "Second").out.strip())["pendingReason"] == "budget"
