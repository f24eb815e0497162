"""`leasehold login` and token renewal, against oauth2-mock-server."""

import base64
import hashlib
import json

import httpx
import pytest

from harness.issuer import CLIENT_ID, mock_issuer
from harness.paths import binary
from harness.process import Process
from harness.sign_in_front import SignInFront
from harness.terminal import Terminal
from harness.waiting import wait_until

pytest_plugins = ["harness.worker_fixtures"]


@pytest.fixture(scope="module")
def issuer(tmp_path_factory):
    """Not the shared one, which signs in turn with every key that other tests add."""
    with mock_issuer(tmp_path_factory.mktemp("issuer")) as issuer:
        yield issuer


@pytest.fixture
def front(owned, dev, issuer):
    return owned.enter_context(SignInFront(dev, issuer))


@pytest.fixture
def saved(tmp_path):
    return tmp_path / "home/config/leasehold/login.json"


@pytest.fixture
def begin_login(leasehold, front):
    def begin():
        process = leasehold("login", "--url", front.url, "--no-browser", "--port", "0")
        return process, httpx.URL(process.expect(r"^(http://\S+)\n")[1])

    return begin


def browse(address, **params):
    return httpx.get(httpx.URL(address).copy_merge_params(params), follow_redirects=True, trust_env=False)


@pytest.fixture
def cli(begin_login, tmp_path):
    """A user who has signed in."""
    process, address = begin_login()
    browse(address)
    assert process.wait() == 0, process.stderr
    return Terminal(tmp_path)


def test_login_uses_pkce_and_later_commands_need_no_flags(begin_login, front, agent, saved, tmp_path):
    process, address = begin_login()
    assert "not the sign-in" in browse(address.params["redirect_uri"], code="stray", state="another").text
    assert "close this page" in browse(address).text

    assert process.wait() == 0, process.stderr
    assert process.stdout.startswith(f"Signed in to {front.url} as ")
    [grant] = front.grants
    challenge = base64.urlsafe_b64encode(hashlib.sha256(grant["code_verifier"].encode()).digest()).rstrip(b"=").decode()
    assert (address.params["code_challenge"], address.params["code_challenge_method"]) == (challenge, "S256")
    assert (grant["client_id"], grant["authorization"]) == (CLIENT_ID, "")
    assert saved.stat().st_mode & 0o777 == 0o600
    assert "tester" in Terminal(tmp_path)("agent", "list").out


def test_a_refusal_is_shown_and_nothing_is_saved(begin_login, saved):
    process, address = begin_login()
    browse(address.params["redirect_uri"], state=address.params["state"], error="access_denied")

    assert process.wait() == 1
    assert process.stderr.endswith("the issuer refused: access_denied\n")
    assert not saved.exists()


def test_a_local_stack_needs_no_login(dev, tmp_path):
    assert "needs no login" in Terminal(tmp_path)("login", "--url", dev.url, "--no-browser", status=1).err


def test_a_command_says_where_it_went_if_another_stack_may_have_been_meant(cli, front, tmp_path):
    assert "talking to" not in cli("agent", "list").err
    (folder := tmp_path / "laptop").mkdir()
    beside = Terminal(tmp_path, folder)

    with Process([binary("leasehold"), "dev", "--port", "0"], folder, cli.env) as stack:
        stack.expect("Press Ctrl-C")
        assert "talking to" not in beside("agent", "list").err
        assert f"talking to {front.url}, since the running" in cli("agent", "list").err
        assert "talking to" not in cli("agent", "list", "--url", front.url).err

    assert f"talking to {front.url}, since this folder's" in beside("agent", "list").err


def test_an_expired_token_is_refreshed_once_and_saved(cli, front, issuer, saved):
    login = json.loads(saved.read_text())
    saved.write_text(json.dumps(login | {"accessToken": issuer.token(exp=1)}))

    assert cli.json("agent", "list") == cli.json("agent", "list") == {"agents": []}
    [_, refresh] = front.grants
    assert (refresh["grant_type"], refresh["refresh_token"]) == ("refresh_token", login["refreshToken"])
    assert json.loads(saved.read_text())["refreshToken"] != login["refreshToken"]


def test_a_refused_refresh_says_to_sign_in_again(cli, front):
    front.expire_tokens()
    front.refuse_grants = True

    assert "leasehold login" in cli("agent", "list", status=1).err


def run_across_an_expiry(front, queue, tmp_path):
    session = queue(f"touch {tmp_path}/began; until [ -e {tmp_path}/go ]; do sleep 0.05; done; env")
    wait_until((tmp_path / "began").exists, "the command to start")
    front.expire_tokens()
    (tmp_path / "go").touch()
    ended = session.until("complete")
    assert ended["fence"] == 1
    return ended["result"]


def test_a_worker_refreshes_its_saved_login_in_mid_run(cli, front, start_worker, queue, tmp_path):
    start_worker(env=cli.env | {"LEASEHOLD_URL": front.url, "LEASEHOLD_TOKEN": ""})
    run_across_an_expiry(front, queue, tmp_path)

    assert [grant["grant_type"] for grant in front.grants] == ["authorization_code", "refresh_token"]


def test_a_worker_signs_in_as_a_machine_client_and_again_in_mid_run(front, start_worker, queue, tmp_path):
    machine = {
        "LEASEHOLD_CLIENT_ID": "robot",
        "LEASEHOLD_CLIENT_SECRET": "its-secret",
        "LEASEHOLD_CLIENT_SCOPE": "work",
    }
    start_worker(env=machine | {"LEASEHOLD_URL": front.url, "LEASEHOLD_TOKEN": ""})

    assert "its-secret" not in run_across_an_expiry(front, queue, tmp_path)
    basic = f"Basic {base64.b64encode(b'robot:its-secret').decode()}"
    assert front.grants == [{"grant_type": "client_credentials", "scope": "work", "authorization": basic}] * 2
