"""The limits on what the `leasehold` command reads and takes."""

import json

import pytest

from harness import caps
from harness.paths import binary
from harness.sizes import KB, MB, text

pytest_plugins = ["harness.limit_fixtures"]


@pytest.fixture
def start(space, spawn):
    """`start(*arguments)` starts the command under the caps."""
    env = {"LEASEHOLD_URL": space.dev.url, "LEASEHOLD_TOKEN": space.dev.user_token, "LEASEHOLD_WORKSPACE": space.id}
    return lambda *arguments: spawn(*caps.capped(), binary("leasehold"), *arguments, env=env)


def refusal(process):
    assert process.wait() in (1, 2), process.stderr
    assert process.stdout == ""
    return process.stderr


@pytest.mark.parametrize(
    ("arguments", "field", "most", "shown"),
    [
        (["session", "create", "--agent", "tester", "--file"], "prompt", MB, "/sessions/{sessionId}"),
        (["agent", "create", "new", "--instructions-file"], "instructions", 256 * KB, "/agents/{agentId}"),
    ],
    ids=["prompt", "instructions"],
)
def test_a_file_is_refused_past_its_field_s_limit_and_kept_whole_at_it(
    space, start, tmp_path, arguments, field, most, shown
):
    def give(size, encoding="utf-8"):
        (tmp_path / "input").write_text(text(size), encoding)
        return start(*arguments, "input", "--json")

    assert space.agent_id
    before = space.stored()
    said = refusal(give(most + 1))
    assert field in said
    assert f"{most + 1} bytes is over the limit of {most}" in said
    assert "input is larger than the 4194304 bytes" in refusal(give(4 * MB + 1))
    assert "/dev/zero is larger than the 4194304 bytes" in refusal(start(*arguments, "/dev/zero"))
    assert space.stored() == before

    # The limit is on the text, and not on the file, which is twice as long in UTF-16.
    accepted = give(most, "utf-16")
    assert accepted.wait() == 0, accepted.stderr
    assert space.get(shown.format(**json.loads(accepted.stdout)))[field] == text(most)


def test_json_in_an_argument_nests_at_most_64_deep(space, start):
    def give(depth):
        metadata = '{"in":' * (depth - 1) + "1" + "}" * (depth - 1)
        return start("session", "create", "--agent", space.agent_id, "--metadata", metadata, "Go.")

    assert "nesting is deeper than 64 levels" in refusal(give(65))
    assert "recursion limit exceeded" in refusal(give(10_000))
    assert give(64).wait() == 0
    assert len(space.get("/sessions")["sessions"]) == 1


def test_a_worker_has_at_most_256_runs_at_a_time(space, start):
    def give(runs):
        return start("worker", "--agent", space.agent_id, "--concurrency", str(runs), "--", "cat")

    for runs in (257, 10**12):
        said = refusal(give(runs))
        assert "--concurrency" in said
        assert "256" in said
    give(256).expect("is waiting")
    session = space.create(f"{space.agent}/sessions", prompt="Hello")["sessionId"]
    followed = start("session", "follow", session)
    assert followed.wait() == 0, followed.stderr


@pytest.mark.parametrize(("field", "most"), [("maxRunning", 500), ("lingerSeconds", 3600)])
def test_a_launcher_s_setting_is_refused_past_its_limit(spawn, tmp_path, field, most):
    def give(value):
        (tmp_path / "launchers.json").write_text(json.dumps({"default": {"command": ["cat"], field: value}}))
        flags = ["--port", "0", "--json", "--launchers", "launchers.json"]
        return spawn(*caps.capped(caps.STACK_MEMORY), binary("leasehold"), "dev", *flags)

    for value in (most + 1, most * 1000):
        said = refusal(give(value))
        assert f"default.{field} must be from" in said
        assert f"to {most}, not {value}" in said
    assert give(most).expect('"userToken"')
