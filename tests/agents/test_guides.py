"""The commands of the README and the guides, taken from their Markdown.

They are here because they use the default port, and these tests have a network of their own.
"""

import shutil
import signal
from pathlib import Path

import pytest
from team import People
from vendors import CLAUDE

from harness.dev import Dev
from harness.git_host import TOKEN, git
from harness.manual import Reader
from harness.paths import ROOT, binary
from harness.process import Process, sandbox_env
from harness.scripted_model import Say
from harness.terminal import Terminal
from harness.waiting import wait_until

# What `npm ci` needs, with nothing to fetch.
NODE_PROJECT = {"package.json": "{}", "package-lock.json": '{"lockfileVersion": 3, "packages": {"": {}}}'}
NPM_OFFLINE = {"npm_config_offline": "true", "npm_config_audit": "false", "npm_config_update_notifier": "false"}
NEEDS_AWS = "It needs an AWS account. tests/deploy rehearses what an emulator can show"


@pytest.fixture
def read(tmp_path):
    """`read(page)` gives its reader. A test ends with `finish`, which fails on any block that it has left out."""
    readers = []

    def read(page, env=None, stand_ins=None):
        readers.append(Reader(page, tmp_path, env, stand_ins))
        return readers[-1]

    yield read
    for reader in readers:
        reader.close()


@pytest.fixture
def claude(model):
    return CLAUDE.redirect(model.url) | {CLAUDE.key_variable: "sk-a-key"} | NPM_OFFLINE


def test_every_guide_has_a_test():
    tested = Path(__file__).read_text()

    assert [page.name for page in ROOT.glob("docs/guides/*") if f'"docs/guides/{page.name}"' not in tested] == []


def test_the_readme(read):
    # The command is built already.
    readme = read("README.md", stand_ins={"cargo install --locked --debug --path cli": "true"})

    assert "/dashboard" in readme.start("leasehold dev").stdout
    readme.run("session create")
    readme.cannot_run({"infra/cdk/deploy": NEEDS_AWS, "tests/run": "It runs this test"})
    readme.finish()


def test_run_a_coding_agent(read, claude, model, host, tmp_path):
    app = host.repository({"README.md": "Helo\n", **NODE_PROJECT})
    guide = read("docs/guides/coding-agent.md", claude, {"https://github.com/acme/app.git": app.url})
    git(guide.folder, "clone", app.bare, ".")
    Path(sandbox_env(tmp_path)["HOME"], "token.txt").write_text(f"{TOKEN}\n")
    guide.cannot_run({"npm install -g": "tests/agents/run has installed that version"})
    stack = guide.start("leasehold dev --acp")

    program = "for n in range(1, 16):\n    print('Fizz' * (n % 3 == 0) + 'Buzz' * (n % 5 == 0) or n)"
    answer = "I wrote fizzbuzz.py and ran it. It prints 1 to 15, ending with FizzBuzz."
    model.will(CLAUDE.write(Path("fizzbuzz.py"), program), CLAUDE.shell("python3 fizzbuzz.py"), Say(answer))
    guide.run("fizzbuzz.py")
    assert "Buzz\\n11" in model.last

    model.will(CLAUDE.shell("echo Hello > README.md"), Say("The typo is gone."))
    guide.run("git apply")
    assert (guide.folder / "README.md").read_text() == "Hello\n"

    model.will(CLAUDE.shell("echo Steady > login.test"), Say("It is steady now."))
    guide.run("--push")
    model.will(CLAUDE.shell("echo Login > CHANGELOG"), Say("It is in the changelog."))
    guide.run("session reply")
    [branch] = set(app.branches()) - {"main"}
    assert git(app.bare, "diff", "--name-only", "main", branch).split() == ["CHANGELOG", "login.test"]
    assert "It is steady now." in model.last
    assert TOKEN not in model.last

    assert stack.stop(signal.SIGINT) == 0
    guide.start("leasehold dev\n")
    model.will(CLAUDE.write(Path("hello.txt"), "Hello"), Say("Written."))
    guide.run("--permissions ask")
    assert list(guide.folder.parent.rglob("hello.txt")) == []
    guide.run("session approve")
    assert [file.read_text() for file in guide.folder.parent.rglob("hello.txt")] == ["Hello\n"]
    guide.finish()


def test_from_issue_to_pull_request(read, claude, model, github):
    """The review and the merge take no command, and are in test_issue_to_merge.py."""
    github.app.commit(NODE_PROJECT)
    stand_ins = {
        "https://github.com/acme": f"{github.url}/acme",
        "github connect": f"github connect --no-browser --api-url {github.api_url}",
    }
    guide = read("docs/guides/pull-request.md", claude, stand_ins)
    guide.start("leasehold dev")
    guide.run("agent create")
    connecting = guide.start("github connect", until=r"^http://127\S+\n")
    github.hook_url = github.make_app(connecting.expect(r"^http://127\S+")[0])["hook_attributes"]["url"]
    assert connecting.wait() == 0

    people = People(github)
    model.will(CLAUDE.shell("echo Hello > hello.txt"), Say("I added a greeting."))
    people.label(people.issue())
    [pull] = wait_until(people.pulls, "a pull request", every=0.1)
    assert pull["draft"]
    assert "Run the tests before you finish." in model.last
    assert "acme/app" in guide.run("github show")

    model.will(CLAUDE.shell("echo Steady > login.test"), Say("It is steady now."))
    printed = guide.run("--pull-request")
    assert f"opened {people.pulls()[1]['html_url']}\n" in printed
    guide.finish()


def test_write_a_worker(read):
    guide = read("docs/guides/worker.md")
    guide.start("leasehold dev")

    guide.run("wc -w")
    guide.save("release.py")
    guide.run("--jsonl")
    guide.run("session reply")
    guide.save("reverse.py")
    guide.run("python3 reverse.py")
    guide.finish()


def test_deploy(read, tmp_path):
    with Dev(tmp_path, ["--", "tr", "a-z", "A-Z"]):
        guide = read("docs/deploy.md")
        assert "result: WRITE FIZZBUZZ.PY" in guide.run("session create")

    guide.cannot_run(
        {
            "infra/cdk/deploy": NEEDS_AWS,
            "cdk destroy": NEEDS_AWS,
            "aws ": NEEDS_AWS,
            "output()": "It reads a deploy's outputs",
            "leasehold login": "It needs a deployed stack. tests/clients/test_login.py signs in at a mock issuer",
            '"launchers"': "It is a setting of a deploy",
            "leasehold-cdk": "It needs a release's files, and a CDK app",
        }
    )
    guide.finish()


def test_operate(read, tmp_path):
    (folder := tmp_path / "work").mkdir()
    cli = Terminal(tmp_path, folder)
    with Process([binary("leasehold"), "dev", "--", "tr", "a-z", "A-Z"], folder, cli.env) as stack:
        url = stack.expect(r"running at (\S+),")[1]
        stack.expect("Press Ctrl-C")
        cli("agent", "create", "shouter")
        session = cli("session", "create", "--agent", "shouter", "--follow", "keep me").out.split()[0]
        webhook = cli.json("webhook", "create", url, "--event", "task.updated")["webhookId"]
        cli("webhook", "disable", webhook)
        guide = read("docs/operate.md", stand_ins={"WEBHOOK_ID": webhook})
        guide.run("webhook replay")
        assert stack.stop(signal.SIGINT) == 0

    guide.start("leasehold-backup")
    shutil.rmtree(folder / ".leasehold")
    assert cli.json("session", "show", session)["result"] == "KEEP ME"
    assert [it["enabled"] for it in cli.json("webhook", "list")["webhooks"]] == [True]
    guide.cannot_run({"aws ": NEEDS_AWS, "infra/cdk/deploy": NEEDS_AWS, "alarmEmail": "It is a setting of a deploy"})
    guide.finish()


@pytest.mark.skipif(not shutil.which("jq"), reason="these examples need jq")
@pytest.mark.parametrize(
    ("page", "examples", "last_prints"),
    [
        ("api", ["ready()", "session-batches", "Last-Event-ID"], "run.ended"),
        ("runtime-api", ["workers/register"], "completed"),
        ("scheduling", ["--depends-on", "--fairness-key", "schedule create"], "nightly"),
        ("session-config", ["create-key"], "HELLO"),
        ("spending", ["--budget", "--csv", "--prices"], "my-model"),
    ],
)
def test_the_examples_of_a_reference_page(read, page, examples, last_prints):
    reference = read(f"docs/{page}.md")
    with Process([binary("leasehold"), "dev"], reference.folder) as stack:
        stack.expect("Press Ctrl-C")
        printed = [reference.run(words) for words in examples]

    assert last_prints in printed[-1]
