"""A team's first day on AWS, from an empty account to an empty account. Each test is the next step."""

import html
import json
import re
import time
from contextlib import ExitStack
from urllib.parse import quote

import httpx
import pytest
from websockets import ConnectionClosed, InvalidStatus
from websockets.sync.client import connect

from account import ENDPOINT
from harness.agents_api import AgentsApi
from harness.git_host import GitHost, git
from harness.paths import binary
from harness.receiver import Receiver
from harness.resources import MANIFEST
from harness.waiting import wait_until
from harness.worker import Session
from test_schemas import OPERATIONS, Trial

STACK = "Leasehold"
ADMIN = "ada@example.com"
PASSWORD = "A-long-passw0rd"
PROMPT = "résumé 100% 要約"


class Patient(httpx.HTTPTransport):
    """Waits as a client should: on a quick machine, the steps outrun the rate limit."""

    def handle_request(self, request):
        for _ in range(30):
            reply = super().handle_request(request)
            if reply.status_code != 429:
                return reply
            reply.close()
            time.sleep(int(reply.headers["retry-after"]))
        raise AssertionError(f"{request.method} {request.url.path} stays over the rate limit")


class Team:
    """What the steps have learnt so far."""

    def __init__(self, account, owned):
        self.account, self.owned = account, owned
        self.receiver = owned.enter_context(Receiver())
        self.verdicts = []

    def leasehold(self, *arguments, status=0):
        return self.account.run([binary("leasehold"), *arguments], status)

    def announced(self, kind):
        return [event["subject"] for event in self.receiver.events(self.secret) if event["type"] == kind]

    def denials(self):
        new = self.account.take_verdicts()
        self.verdicts += new
        functions = {role: name for name, role in self.account.roles(STACK).items()}
        # A teardown can delete the role of a function that is still running.
        existing = set(self.account.client("iam").get_paginator("list_roles").paginate().search("Roles[].RoleName"))
        denied = [each for each in new if not each["allowed"] and each["role"] in existing]
        return {f"{functions.get(each['role'], each['role'])} {each['action']}" for each in denied}


@pytest.fixture(scope="module")
def team(account):
    with ExitStack() as owned:
        yield Team(account, owned)


@pytest.fixture(autouse=True)
def nothing_is_denied(team):
    """A lost hint or timer costs only time, so a step can pass though IAM has refused a call."""
    yield
    assert team.denials() == set()


def submit(http, page, **typed):
    hidden = re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', page.text)
    form = {name: html.unescape(value) for name, value in hidden} | typed
    return http.post(page.url.join("/login"), data=form, follow_redirects=True)


def test_the_checks_refuse_what_a_new_account_cannot_hold(account):
    assert "has the option --admn" in account.deploy("--admn", ADMIN, status=1)
    printed = account.deploy("--region", "eu-west-1", "-cwaitConcurrency=50", "-c", "ratelimit=1", status=1)
    for part in ("in eu-west-1", "no setting named ratelimit", "ask Service Quotas"):
        assert part in printed
    assert account.client("cloudformation").list_stacks()["StackSummaries"] == []


def test_a_release_that_is_not_whole_is_refused(account):
    (account.folder / "empty").mkdir()
    assert "empty has no SHA256SUMS" in account.deploy("--release", "empty", status=1)


def test_one_command_deploys_and_makes_the_first_admin(team, account, request):
    printed = account.deploy("--admin", ADMIN)
    team.outputs = account.outputs(STACK)
    team.url = team.outputs["Url"]
    team.http = team.owned.enter_context(httpx.Client(base_url=team.url, timeout=60, transport=Patient()))
    assert "Lambda runs only 10 requests at once" in printed
    assert f"leasehold login --url {team.url} && leasehold doctor" in printed
    if taken := request.config.getoption("without"):
        team.owned.enter_context(account.without(STACK, *taken.split(":", 1)))


def test_the_admin_signs_in_with_the_password_that_was_mailed(team, account):
    [[mail]] = team.http.get(f"{ENDPOINT}/_ministack/ses/messages").json()["messages"].values()
    assert mail["To"] == [ADMIN]
    mailed = re.search(r"password is (\S+)\.$", mail["BodyText"])[1]

    with account.start(binary("leasehold"), "login", "--url", team.url, "--no-browser") as login:
        page = team.http.get(login.expect(r"^(http://\S+)\n")[1], follow_redirects=True)
        page = submit(team.http, page, username=ADMIN, password=mailed)
        submit(team.http, page, new_password=PASSWORD, confirm_password=PASSWORD)
        assert login.wait() == 0, login.stderr

    team.user_token = json.loads((account.folder / "home/config/leasehold/login.json").read_text())["accessToken"]
    team.api = AgentsApi(team.http, team.user_token)
    [workspace] = team.api.get("/api/v1/workspaces")["workspaces"]
    team.api.workspace_id = workspace["workspaceId"]
    roles = {member["userId"]: member["role"] for member in team.api.get("/members")["members"]}
    assert roles == {team.api.get("/api/v1/me")["userId"]: "admin", team.outputs["MachineClientId"]: "member"}


def test_the_doctor_finds_nothing_wrong(team):
    print(team.leasehold("doctor"))
    assert team.api.get("/agents")["agents"] == []


def test_a_real_worker_runs_a_session_and_the_signed_webhook_arrives(team, account):
    kinds = ["agent.session_complete", "agent.session_stale"]
    team.secret = team.api.post("/webhooks", url=team.receiver.url, eventTypes=kinds)["secret"]
    team.agent = team.api.new_agent("shouter")
    client = {"UserPoolId": team.outputs["UserPoolId"], "ClientId": team.outputs["MachineClientId"]}
    secret = account.client("cognito-idp").describe_user_pool_client(**client)["UserPoolClient"]["ClientSecret"]
    team.machine = client["ClientId"], secret
    machine = {
        "LEASEHOLD_URL": team.url,
        "LEASEHOLD_CLIENT_ID": client["ClientId"],
        "LEASEHOLD_CLIENT_SECRET": secret,
    }
    command = [binary("leasehold"), "worker", "--agent", "shouter", "--", "tr", "a-z", "A-Z"]
    with account.start(*command, env=machine) as worker:
        printed = team.leasehold("session", "create", "--agent", "shouter", "--follow", PROMPT)
        assert worker.stop() == 0
        assert "doorbell" not in worker.stderr

    team.session = re.search(r"ses_\w+", printed)[0]
    assert team.api.get(f"/sessions/{team.session}")["result"].strip() == "RéSUMé 100% 要約"
    assert wait_until(lambda: team.announced("agent.session_complete"), "the webhook") == [team.session]


def test_the_doorbell_rings_for_work_and_a_cancel_and_hangs_up_on_a_removed_member(team):
    grant = team.http.post(f"{ENDPOINT}/oauth2/token", data={"grant_type": "client_credentials"}, auth=team.machine)
    token = grant.raise_for_status().json()["access_token"]
    machine = team.api.acting_as(token)
    agent = team.api.new_agent("rung")
    worker = machine.new_worker(agent)
    url = machine.post(f"{worker}/heartbeat")["doorbellUrl"]

    def bell(token):
        return connect(url, additional_headers={"Authorization": f"Bearer {token}"}, proxy=None, open_timeout=60)

    with pytest.raises(InvalidStatus):
        bell(team.user_token)
    with bell(token) as socket:
        socket.send('{"action": "ping"}')
        assert machine.get(f"{worker}/sessions?doorbell=true")["sessions"] == []
        session = Session(team.api, agent, PROMPT)
        hint = {"type": "work", "sessionId": session.id, "agentId": agent.removeprefix("/agents/")}
        assert json.loads(socket.recv(30)) == hint

        machine.post(f"{worker}/sessions/{session.id}/claim")
        session.post("cancel")
        assert json.loads(socket.recv(30)) == {"type": "session", "sessionId": session.id}

        team.api.call("DELETE", f"/members/{team.machine[0]}")
        with pytest.raises(ConnectionClosed):
            socket.recv(30)


def test_a_checkpoint_and_a_diff_go_through_the_bucket(team, account):
    app = team.owned.enter_context(GitHost(account.folder / "host")).repository({"README.md": "Hello\n"})
    agent = team.api.new_agent("coder", checkpoints=True, repositories=[app.named()])
    session = Session(team.api, agent, "Add a line.", conversation=True)
    script = r"printf 'caf\351\n' >> README.md"
    for machine in ("first", "second"):
        flags = ["--agent", "coder", "--workdir", account.folder / machine]
        with account.start(binary("leasehold"), "worker", *flags, "--", "sh", "-c", script) as worker:
            session.until("idle") if machine == "first" else session.reply("And another.")
            assert worker.stop() == 0

    git(app.clone, "apply", stdin=session.diff())
    assert (app.clone / "README.md").read_bytes() == b"Hello\ncaf\xe9\ncaf\xe9\n"
    team.deleted = session.id
    team.api.call("DELETE", session.path)


def test_a_lease_expires_with_nobody_looking_and_its_holder_is_refused(team):
    session = team.api.post(f"{team.agent}/sessions", prompt=PROMPT)["sessionId"]
    held = f"{team.api.new_worker(team.agent)}/sessions/{session}"
    first = team.api.post(f"{held}/claim", leaseSeconds=2)

    assert wait_until(lambda: team.announced("agent.session_stale"), "the expiry's webhook", timeout=30) == [session]
    assert team.api.request("POST", f"{held}/complete", {"claimId": first["claimId"]}).status_code == 409
    team.held, team.claim = held, team.api.post(f"{held}/claim", leaseSeconds=3600)
    assert team.claim["fence"] > first["fence"]


@pytest.mark.parametrize("user", ["auth0|1 2", "https://id.example.com/people/1", "Zoë 要"])
def test_an_id_survives_the_gateway(team, user):
    path = f"/members/{quote(user, safe='')}"
    assert team.api.call("PUT", path, {"role": "member"})["userId"] == user
    team.api.call("DELETE", path)


def test_a_second_deploy_keeps_the_data_the_claim_and_the_admin(team, account):
    members = team.api.get("/members")
    printed = account.deploy("--admin", ADMIN, "-c", "routingSelectorEnabled=true", "-c", "rateLimit=20")

    assert "is a user already" in printed
    assert account.outputs(STACK) == team.outputs
    assert (team.api.get("/members"), len(team.api.get("/api/v1/workspaces")["workspaces"])) == (members, 1)
    assert team.api.get(f"/sessions/{team.session}")["prompt"] == PROMPT
    team.api.post(f"{team.held}/complete", claimId=team.claim["claimId"])
    # The webhook's secret was sealed before the deploy.
    wait_until(lambda: len(team.announced("agent.session_complete")) == 2, "the second webhook")


def test_a_backup_takes_the_tables_place(team, account):
    """The steps of docs/operate.md."""
    dynamodb = account.client("dynamodb")
    table = team.outputs["TableName"]
    past = f"{table}-past"
    dynamodb.restore_table_to_point_in_time(SourceTableName=table, TargetTableName=past, UseLatestRestorableTime=True)
    backup = dynamodb.create_backup(TableName=past, BackupName="past")["BackupDetails"]["BackupArn"]
    later = team.api.new_agent("later")

    dynamodb.delete_table(TableName=table)
    dynamodb.restore_table_from_backup(TargetTableName=table, BackupArn=backup)
    expiry = {"Enabled": True, "AttributeName": MANIFEST["table"]["ttlAttribute"]}
    dynamodb.update_time_to_live(TableName=table, TimeToLiveSpecification=expiry)

    assert team.api.request("GET", later).status_code == 404
    assert team.session in [each["sessionId"] for each in team.api.get(f"{team.agent}/sessions")["sessions"]]
    session = team.api.post(f"{team.agent}/sessions", prompt=PROMPT)["sessionId"]
    held = f"{team.api.new_worker(team.agent)}/sessions/{session}"
    team.api.post(f"{held}/complete", claimId=team.api.post(f"{held}/claim")["claimId"])
    wait_until(lambda: session in team.announced("agent.session_complete"), "a webhook signed with the restored secret")


def test_every_operation_of_the_five_apis_succeeds_through_the_gateway(team):
    receiver = team.owned.enter_context(Receiver())
    for operation in OPERATIONS:
        trial = Trial(team, receiver, *operation.values)
        for accept in trial.accepts:
            reply = trial.send_good(accept)
            assert reply.is_success or trial.path.endswith("/ticket"), f"{trial.label}: {reply.text}"


def test_the_dashboard_signs_in_and_streams(team):
    with httpx.Client(base_url=team.url, timeout=60, trust_env=False, follow_redirects=True) as browser:
        page = submit(browser, browser.get("/dashboard/login"), username=ADMIN, password=PASSWORD)
        assert (page.status_code, page.url.path) == (200, "/dashboard")
        assert browser.get("/api/sessions/stream").headers["content-type"].startswith("text/event-stream")


def test_every_role_has_let_a_real_call_through(team, account):
    roles = account.roles(STACK)
    assert set(roles) == {function["name"] for function in MANIFEST["functions"]}

    def unused():
        assert team.denials() == set()
        used = {verdict["role"] for verdict in team.verdicts}
        return {name for name, role in roles.items() if role not in used}

    # The one call of `meta` is the rate limit's count, which is made once for a batch of requests.
    for _ in range(30):
        team.api.request("GET", "/api/v1/sign-in")
    wait_until(lambda: "sweeper" not in unused(), "the sweeper's minute", timeout=90, every=1)
    assert unused() == set()


def test_a_deleted_sessions_objects_have_gone(team, account):
    def keys():
        listed = account.client("s3").list_objects_v2(Bucket=team.outputs["BucketName"])
        return [each["Key"] for each in listed["Contents"]]

    wait_until(lambda: not any(team.deleted in key for key in keys()), "the objects to go", timeout=90, every=1)


def test_the_doctor_names_a_queue_that_a_role_cannot_reach(team, account):
    with account.without(STACK, "create-session", "sqs:SendMessage"):
        printed = team.leasehold("doctor", "--workspace", team.api.workspace_id, status=1)

    assert re.search(r"^FAILED +queue delay .*\n.*`create-session`", printed, re.MULTILINE)
    assert team.denials() == {"create-session sqs:SendMessage"}


def test_a_second_stack_fits_beside_the_first(team, account):
    account.deploy("-c", "stackName=Staging", "--admin", "mistyped@example.com", as_own_zips=True)
    assert "--workspace and another name" in account.deploy("-c", "stackName=Staging", "--admin", ADMIN, status=1)
    assert account.outputs("Staging")["BusName"] != team.outputs["BusName"]
    account.destroy("-c", "stackName=Staging")
    assert team.api.get(f"/sessions/{team.session}")["status"] == "complete"


def test_destroy_leaves_only_the_data(team, account):
    team.owned.close()
    account.destroy()

    assert account.client("lambda").list_functions()["Functions"] == []
    assert account.client("sqs").list_queues().get("QueueUrls", []) == []
    assert account.client("apigatewayv2").get_apis()["Items"] == []
    assert account.client("dynamodb").scan(TableName=team.outputs["TableName"], Limit=1)["Items"]
    assert account.client("s3").list_objects_v2(Bucket=team.outputs["BucketName"])["Contents"]
    assert account.client("secretsmanager").get_secret_value(SecretId=team.outputs["SecretArn"])["SecretString"]
    assert account.client("cognito-idp").list_users(UserPoolId=team.outputs["UserPoolId"])["Users"]
