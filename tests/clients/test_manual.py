"""The manual's links lead somewhere, and the commands and flags that it names exist.

tests/agents/test_guides.py runs the guides, and test_stated_limits.py holds the manual's numbers to the code.
"""

import re
import subprocess
from functools import cache

import pytest

from harness.manual import PAGES, blocks, prose, shows
from harness.paths import ROOT, binary

FLAG = re.compile(r"(?<![\w-])--[a-z][a-z0-9-]*")
# The manual also names the flags of these scripts,
SCRIPTS = ["infra/cdk/deploy", "infra/cdk/build", "infra/cdk/deployer/*.py", "bench/main.py", "tests/*", "release/*"]
# and these of Cargo's and the CDK's.
FOREIGN_FLAGS = {"--debug", "--no-default-features", "--require-approval"}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def anchors(page):
    """As GitHub makes them."""
    found = []
    for heading in re.findall(r"^#+ (.*)", prose(page), re.MULTILINE):
        anchor = re.sub(r"[^\w -]", "", re.sub(r"\]\(.*?\)", "", heading).lower()).replace(" ", "-")
        found.append(anchor)
    return {anchor + (f"-{n}" if n else "") for anchor in found for n in range(found.count(anchor))}


def links(page):
    """The file and the anchor of each relative link."""
    for link in re.findall(r"\]\(([^)\s]+)\)", re.sub(r"`[^`]*`", "", prose(page))):
        if "://" not in link:
            path, _, anchor = link.partition("#")
            yield (page.parent / path).resolve() if path else page, anchor


@each_page
def test_links_lead_to_a_file_and_a_heading(page):
    broken = [
        f"{file}#{anchor}"
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]

    assert broken == []


def test_the_readme_lists_every_page():
    listed = {file for file, _ in links(ROOT / "README.md")}

    assert [page.name for page in ROOT.glob("docs/**/*.md") if page not in listed] == []


@cache
def commands(*path):
    """The flags of this command and of each one below it, from `--help`."""
    text = subprocess.run([binary("leasehold"), *path, "--help"], capture_output=True, text=True, check=True).stdout
    found = {path: set(re.findall(r"^ +(?:-\w, )?(--[\w-]+)", text, re.MULTILINE))}
    for name in re.findall(r"^  ([\w-]+)", text.partition("Commands:\n")[2].partition("\n\n")[0], re.MULTILINE):
        if name != "help":
            found |= commands(*path, name)
    return found


def flags_under(path):
    return {flag for below, flags in commands().items() if below[: len(path)] == path for flag in flags}


def faults_of(line):
    """`line` is what follows `leasehold`. It may stop short, or have a placeholder such as `COMMAND`."""
    ours = re.split(r" -- |[|;&)#<>]", re.sub(r""""[^"]*"|'[^']*'|\$\([^)]*\)""", "TEXT", line))[0]
    path = ()
    for word in ours.split():
        has_commands = any(below[:-1] == path for below in commands() if below)
        if not has_commands or not re.fullmatch(r"[a-z][a-z-]*", word):
            break
        path = (*path, word)
        if path not in commands():
            return [f"leasehold {' '.join(path)}"]
    return [f"leasehold {' '.join(path)} {flag}" for flag in FLAG.findall(ours) if flag not in flags_under(path)]


def spans(text):
    return [" ".join(span.split()) for span in re.findall(r"`([^`]+)`", text)]


def table_rows():
    """The command lines in the tables of cli.md that are headed like `leasehold agent …`."""
    tables = re.findall(r"^\| `leasehold (\w+) …` .*\n.*\n((?:\|.*\n)+)", prose(ROOT / "docs/cli.md"), re.MULTILINE)
    return [
        f"{group} {span}" for group, rows in tables for row in rows.splitlines() for span in spans(row.split("|")[1])
    ]


@each_page
def test_commands_and_flags_are_in_the_help(page):
    scripts = [block.text.replace("\\\n", " ") for block in blocks(page) if block.language == "sh"]
    quoted = spans(prose(page))
    lines = [line for text in scripts + quoted for line in re.findall(r"(?<![\w/.=-])leasehold (?=(.+))", text)]
    # The manual often leaves the first word out, as in `session stop`.
    lines += [span for span in quoted if " " in span and (span.split()[0],) in commands()]
    sources = [file.read_text() for pattern in SCRIPTS for file in ROOT.glob(pattern) if file.is_file()]
    known = flags_under(()) | FOREIGN_FLAGS | set(FLAG.findall(" ".join(sources)))
    lone = [flag for span in quoted if span.startswith("--") for flag in FLAG.findall(span.partition(" -- ")[0])]

    assert [fault for line in lines for fault in faults_of(line)] + [flag for flag in lone if flag not in known] == []


def test_the_command_line_s_page_has_each_command():
    rows = table_rows()

    assert [fault for row in rows for fault in faults_of(row)] == []
    assert {tuple(row.split()[:2]) for row in rows} == {path for path in commands() if len(path) == 2}


def test_an_approval_with_a_reused_id_does_what_the_lifecycle_page_says(dev):
    agent = dev.api.new_agent()
    worker, session = dev.api.new_worker(agent), dev.api.post(f"{agent}/sessions", prompt="Work.")["sessionId"]
    claim = dev.api.post(f"{worker}/claims")["claimId"]

    def call(call_id, name):
        fields = {"type": "tool_call", "data": {"id": call_id, "name": name}, "requiresApproval": True}
        dev.api.post(f"{worker}/sessions/{session}/activities", claimId=claim, **fields)

    def approve(**headers):
        """The reason for its refusal, and the calls that still wait."""
        path = f"{agent}/sessions/{session}"
        reply = dev.api.request("POST", f"{path}/approvals", {"toolCallId": "call_1", "decision": "allow"}, **headers)
        return reply.json().get("reason"), [call["name"] for call in dev.api.get(path)["pendingToolCalls"]]

    call("call_1", "first")
    assert approve(idempotency_key="once") == (None, [])
    assert approve() == ("not_waiting_for_tools", [])
    call("call_2", "other")
    assert approve() == ("unknown_tool_call", ["other"])
    call("call_1", "second")
    call("call_1", "third")
    assert approve(idempotency_key="once") == (None, ["other", "second", "third"])
    assert approve() == (None, ["other", "third"])


def test_the_checks_notice_a_difference():
    assert faults_of("session crate --agent a") == ["leasehold session crate"]
    assert faults_of('session list --follow "--text" -- wc --words') == ["leasehold session list --follow"]
    assert shows("…\n10:00:00  result: 4\n", "queued\n23:59:59  result: 4\n")
    assert not shows("…\n10:00:00  result: 4\n", "queued\n23:59:59  result: 44\n")
    assert not shows("…\n10:00:00  result: 4\n", "23:59:59  result: 4\nerror\n")
