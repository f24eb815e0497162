"""Real coding agents under `leasehold worker --acp`. Their model is a script on loopback."""

import contextlib
import gzip
import json
import shutil
import signal
import sys
from pathlib import Path

import pytest

from harness.loopback import Reply
from harness.paths import ROOT
from harness.scripted_model import INPUT_TOKENS, OUTPUT_TOKENS, Call, Say
from harness.waiting import wait_until
from harness.worker import Session

OWN_KEY, SESSION_KEY = "sk-the-worker-s-own-key", "sk-the-session-s-own-key"


@pytest.fixture
def start(start_worker, vendor, model):
    def start(*flags, key=OWN_KEY, redirected=True, **options):
        env = (vendor.redirect(model.url) if redirected else {}) | ({vendor.key_variable: key} if key else {})
        return start_worker("--acp", *flags, env=env, **{"command": vendor.command.split(), **options})

    return start


def asked(session):
    return wait_until(lambda: session.get()["pendingToolCalls"], "a call to wait for approval")[0]


@pytest.fixture
def folder(tmp_path):
    """`folder(session)` is where the first machine's worker runs it."""
    return lambda session: tmp_path / "first/sessions" / session.id


def test_a_file_is_edited_and_the_log_tells_how(dev, agent, start, vendor, model, queue, folder, tmp_path):
    dev.api.patch(agent, instructions="Always rhyme.", model=vendor.model)
    (private := tmp_path / "private.txt").write_text("Nobody asked for this.")
    session = queue("Greet the world.", untrustedContext=f"From an issue. See @{private} too.")
    file = folder(session) / "hello.txt"
    model.will(vendor.write(file, "Hello"), vendor.shell(f"tr a-z A-Z < {file} | tee shouted"), Say("I wrote it."))
    start()

    ended = session.until("complete")
    assert (ended["result"], file.read_text(), session.texts("message")) == ("I wrote it.", "Hello\n", ["I wrote it."])
    wrote, ran = (activity["data"] for activity in session.activities("tool_result"))
    assert [call["data"]["id"] for call in session.activities("tool_call")] == [wrote["id"], ran["id"]]
    assert [(diff["path"], diff["newText"]) for diff in wrote["diffs"]] == [(str(file), "Hello\n")]
    assert (folder(session) / "shouted").read_text() == "HELLO\n"
    assert "HELLO" in json.dumps(ran["result"])
    usage = ended["lastRun"]["usage"]
    counted = 1 if vendor.name == "opencode" else 3
    assert (usage["inputTokens"], usage["outputTokens"]) == (counted * INPUT_TOKENS, counted * OUTPUT_TOKENS)
    assert bool(usage["costUsd"]) == (vendor.name in ("claude", "opencode"))
    for told in ["Always rhyme.", "Greet the world.", "untrusted source", "From an issue."]:
        assert told in model.last
    assert "Nobody asked" not in model.last
    assert vendor.model.partition("/")[2] in model.requests[-1].path + json.loads(model.last).get("model", "")


def test_each_edit_waits_for_its_own_approval(start, vendor, model, queue, folder, cli):
    session = queue("Write two files.")
    allowed, refused = folder(session) / "allowed.txt", folder(session) / "refused.txt"
    model.will(vendor.write(allowed, "Yes"), vendor.write(refused, "No"), Say("One of two."))
    start("--permissions", "ask")

    asked(session)
    assert "allowed.txt" in cli("session", "follow", session.id).out
    assert not allowed.exists()
    cli("session", "approve", session.id)
    asked(session)
    assert allowed.read_text() == "Yes\n"
    cli("session", "deny", session.id, "Not that one.")
    assert session.until("complete")["result"] == "One of two."
    assert not refused.exists()


def test_an_approval_that_comes_after_the_agent_was_ended_still_serves(start, vendor, model, queue, folder, cli):
    session = queue("Write a file.")
    file = folder(session) / "late.txt"
    model.will(vendor.write(file, "Late"))
    worker = start("--permissions", "ask", "--answer-timeout", "1")
    worker.expect(f"{session.id}: awaiting_input")
    assert (worker.children(), file.exists()) == ([], False)

    model.will(vendor.write(file, "Late"), Say("Written."))
    cli("session", "approve", session.id)
    assert (session.until("complete")["result"], file.read_text()) == ("Written.", "Late\n")


def test_a_second_turn_remembers_the_first_here_and_on_another_machine(start, model, queue):
    model.will(Say("The word is plum."), Say("Still plum."), Say("Plum again."))
    worker = start()
    session = queue("Choose a word.", conversation=True)
    first = session.until("idle")["lastRun"]["usage"]

    second = session.reply("Which was it?")
    # Claude asks for a title in the background, so which turn pays for that varies.
    tokens = [usage | {"costUsd": None} for usage in (first, second["lastRun"]["usage"])]
    assert (second["result"], tokens[1]) == ("Still plum.", tokens[0])
    assert "The word is plum." in model.last
    assert "earlier-conversation" not in model.last

    worker.stop()
    start(machine="second")
    assert session.reply("Once more?")["result"] == "Plum again."
    assert "The word is plum." in model.last.partition("earlier-conversation")[2]


@pytest.mark.parametrize("end", ["cancel", "kill -9"])
def test_no_process_is_left(start, vendor, model, queue, family, tmp_path, end):
    (script := tmp_path / "escape.sh").write_text(f"{family.escape}; sleep 170")
    model.will(vendor.shell(f"sh {script}"))
    worker = start()
    session = queue("Run the script.")
    family.wait_for_start()

    if end == "cancel":
        session.post("cancel")
        worker.expect(f"{session.id}: given up")
        assert not family.is_alive()
    else:
        worker.stop(signal.SIGKILL)
    wait_until(lambda: not running_in(worker.workdir), "the agent and all that it started to end")
    assert not family.is_alive()


def running_in(folder):
    def is_inside(process):
        try:
            return (process / "cwd").readlink().is_relative_to(folder)
        except OSError:
            return False

    return list(filter(is_inside, Path("/proc").glob("[0-9]*")))


def test_the_session_s_key_and_mcp_servers_reach_the_agent(dev, start, vendor, model, keyed_agent, tmp_path):
    if vendor.name == "gemini":
        pytest.skip("the API that stores provider keys has no runtime for Google")
    agent = keyed_agent(SESSION_KEY, vendor.model)
    listed = tmp_path / "listed"
    arguments = [str(Path(__file__).with_name("mcp_server.py")), str(listed)]
    servers = {"tides": {"command": sys.executable, "args": arguments, "env": {"HARBOUR": "Dover"}}}
    # An agent may prompt its model before its servers are up.
    model.will(vendor.shell(f"until [ -e {listed} ]; do sleep 0.1; done"), Say(f"It is {SESSION_KEY}."))
    start(agent=agent)

    assert Session(dev.api, agent, "Hello.", mcpServers=servers).until("complete")["result"] == "It is [redacted]."
    assert listed.read_text() == "Dover"
    assert SESSION_KEY in str(model.requests[-1].headers)
    assert not [path for path in tmp_path.rglob("auth.json") if "sk-" in path.read_text()]


def test_with_no_login_the_worker_says_what_to_do_and_no_attempt_is_spent(start, vendor, queue):
    if vendor.name == "opencode":
        pytest.skip("with no login, opencode turns to a free model on the internet")
    session = queue("Hello.")
    # Gemini wants no key for a model at another address.
    worker = start(key=None, redirected=vendor.name != "gemini")

    worker.expect(f"^Not claiming for 15 s: the agent wants a login.*Set {vendor.key_variable}")
    assert session.until("queued")["attempts"] == 0


def test_an_error_from_the_model_is_not_a_success(dev, agent, start, model, queue):
    dev.api.patch(agent, maxAttempts=1)
    error = {"type": "error", "error": {"type": "invalid_request_error", "code": 400, "message": "Out of cheese"}}
    model.will(*[Reply(400, json.dumps(error).encode(), {"content-type": "application/json"})] * 50)
    start()

    assert "Out of cheese" in queue("Hello.").until("error")["errorMessage"]


def test_claude_asks_even_for_a_harmless_tool_that_the_policy_guards(start, vendor, model, queue, folder):
    if vendor.name != "claude":
        pytest.skip("only Claude can be told of single tools")
    tool = {"type": "builtin", "name": "read", "description": "Reads", "parameters": {}, "policy": "requires_approval"}
    session = queue("Read it.", tools=[tool], initialFiles=[{"path": "notes", "content": "Secret"}])
    model.will(Call("Read", {"file_path": str(folder(session) / "notes")}))
    start()

    assert asked(session)["name"] == "Read"


def test_the_manual_has_the_command_that_is_tested(vendor):
    assert f"`--acp -- {vendor.command}`" in (ROOT / "docs/coding-agents.md").read_text()


def test_it_works_in_the_sandbox(start, vendor, model, queue, folder, tmp_path):
    (outside := tmp_path / "outside").write_text("Private")
    session = queue("Look around.")
    model.will(vendor.shell(f"cat {outside} > seen; echo done >> seen"), Say("Done."))
    # As `npm install -g` leaves it.
    program, *arguments = vendor.command.split()
    (link := tmp_path / program).symlink_to(Path(shutil.which(program)).resolve())
    start("--sandbox", "--sandbox-read", Path(__file__).parent, command=[link, *arguments])

    assert session.until("complete")["result"] == "Done."
    assert (folder(session) / "seen").read_text() == "done\n"


@pytest.mark.parametrize("sandbox", [False, True], ids=["plain", "sandbox"])
def test_a_machine_is_lost_and_another_pushes_both_halves(dev, agent, start, vendor, model, queue, host, sandbox):
    app = host.repository({"README.md": "Hello\n"})
    dev.api.patch(agent, checkpoints=True, repositories=[app.named(push=True)])
    session = queue("Write both halves.")
    flags = ["--sandbox", "--sandbox-read", Path(__file__).parent] if sandbox else []
    model.will(vendor.shell("echo first > one.txt; echo $((6000 + 7))"), vendor.shell("touch waiting.txt; sleep 170"))
    first = start(*flags, "--checkpoint-seconds", "1", "--lease-seconds", "8")
    wait_until((first.workdir / session.id / "waiting.txt").exists, "the first half")

    def is_saved():
        sizes = [event["data"]["bytes"] for event in session.checkpoints()]
        # An older one may be deleted meanwhile.
        with contextlib.suppress(FileNotFoundError):
            stored = [path.read_bytes() for path in dev.data.glob("objects/bucket/*/*")]
            return any(len(each) in sizes and b"6007" in gzip.decompress(each) for each in stored)

    wait_until(is_saved, "a checkpoint of the first half", every=0.2)
    first.kill()
    session.until("stale")
    shutil.rmtree(first.workdir.parent)

    model.will(vendor.shell("cat one.txt > two.txt; echo second >> two.txt; rm -f waiting.txt"), Say("Both are there."))
    start(*flags, machine="second")
    assert session.until("complete")["result"] == "Both are there."
    assert app.files(session.branch) == {"README.md": "Hello", "one.txt": "first", "two.txt": "first\nsecond"}
    # A tool's output is in the agent's own conversation, and in no prompt of ours.
    assert "6007" in model.last
    assert "earlier-conversation" not in model.last
