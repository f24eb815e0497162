"""The dashboard over plain HTTP."""

import re

import httpx

from .dev import Dev
from .waiting import PATIENCE


class Visitor(httpx.Client):
    """The stack's admin, signed in to one of their workspaces. Paths are relative to `/dashboard`."""

    def __init__(self, dev: Dev, workspace_id: str) -> None:
        super().__init__(base_url=f"{dev.url}/dashboard", timeout=PATIENCE, trust_env=False)
        self.get(dev.ready["dashboardUrl"])
        if self.submit("/workspace", workspace=workspace_id).status_code >= 400:
            raise RuntimeError(f"the dashboard did not change to {workspace_id}")

    def page(self, path: str) -> str:
        return self.get(path).raise_for_status().text

    def submit(self, path: str, **fields: str) -> httpx.Response:
        """As a browser posts a form: with its proof, and with each line break as CR LF."""
        csrf = re.findall(r'name="csrf" value="([^"]*)"', self.page("/keys"))[0]
        return self.post(path, data={name: it.replace("\n", "\r\n") for name, it in fields.items()} | {"csrf": csrf})
