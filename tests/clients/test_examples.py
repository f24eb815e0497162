"""The cloud workers in examples/."""

import shutil
import sys
import time

import httpx
import pytest

from harness.paths import ROOT, SUITE
from harness.worker import Session

pytest_plugins = ["harness.worker_fixtures"]

EXAMPLES = {
    "cloud_worker.py": sys.executable,
    "cloud-worker.ts": SUITE / "node_modules/.bin/tsx",
}


@pytest.mark.parametrize("name", EXAMPLES)
def test_a_cloud_worker_completes_its_sessions_and_refuses_a_bad_signature(dev, agent, queue, spawn, tmp_path, name):
    shutil.copy(ROOT / "examples" / name, tmp_path)
    (tmp_path / "node_modules").symlink_to(SUITE / "node_modules")
    # The secret is needed before the port is known, so the webhook begins elsewhere, with nothing to send.
    webhook = dev.api.post("/webhooks", url=dev.url, eventTypes=["agent.session_queued"])
    worker_id = dev.api.new_worker(agent).rpartition("/")[2]
    env = {
        "LEASEHOLD_URL": dev.url,
        "LEASEHOLD_TOKEN": dev.user_token,
        "LEASEHOLD_WORKER_ID": worker_id,
        "LEASEHOLD_WEBHOOK_SECRET": webhook["secret"],
        "PORT": "0",
    }
    worker = spawn(EXAMPLES[name], name, env=env)
    url = "http://127.0.0.1:" + worker.expect(r"Listening on port (\d+)\n")[1]
    dev.api.patch(f"/webhooks/{webhook['webhookId']}", url=url)

    foreign = Session(dev.api, dev.api.new_agent("another"), "Not for this worker.")
    assert queue("Count these four words.").until("complete")["result"] == "4 words"
    assert foreign.get()["status"] == "queued"
    forged = {"webhook-id": "evt_1", "webhook-timestamp": str(int(time.time())), "webhook-signature": "v1,AAAA"}
    assert httpx.post(url, json={"type": "agent.session_queued"}, headers=forged, trust_env=False).status_code == 401
    assert "Error" not in worker.stderr
