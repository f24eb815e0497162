"""Repositories behind `git http-backend` on loopback, with a token."""

import base64
import gzip
import os
import subprocess
from collections.abc import Callable, Mapping
from pathlib import Path

from .loopback import LoopbackServer, Reply, Request

TOKEN = "tok-7f3a9c1e5b2d4086"
ENV = {"PATH": os.environ["PATH"], "GIT_CONFIG_NOSYSTEM": "1", "GIT_CONFIG_GLOBAL": "/dev/null"}
ENV |= {
    f"GIT_{role}_{part}": value
    for role in ("AUTHOR", "COMMITTER")
    for part, value in (("NAME", "Ada"), ("EMAIL", "ada@example.com"))
}


def git(folder: Path, *arguments: str | Path, stdin: bytes = b"") -> str:
    done = subprocess.run(["git", *arguments], cwd=folder, env=ENV, input=stdin, capture_output=True)
    if done.returncode:
        raise AssertionError(f"git {arguments}: {done.stderr.decode(errors='replace')}")
    return done.stdout.decode(errors="replace").strip()


class Repository:
    """A bare repository, and a person's clone of it."""

    def __init__(self, host: "GitHost", name: str, files: Mapping[str, bytes | str]) -> None:
        self.url = f"{host.url}/{name}.git"
        self.bare = host.root / f"{name}.git"
        self.clone = host.root / f"{name}-clone"
        git(host.root, "init", "--bare", "--initial-branch=main", self.bare)
        git(host.root, "clone", self.bare, self.clone)
        self.first = self.commit(files)

    def named(self, **fields: object) -> dict[str, object]:
        """As the API takes it."""
        return {"url": self.url, "token": TOKEN, **fields}

    def commit(self, files: Mapping[str, bytes | str], branch: str = "main") -> str:
        """A person commits to a branch, which begins where the clone is if it is new."""
        if branch in self.branches():
            git(self.clone, "fetch", "origin", branch)
            git(self.clone, "checkout", "--detach", "FETCH_HEAD")
        for path, content in files.items():
            (self.clone / path).parent.mkdir(parents=True, exist_ok=True)
            (self.clone / path).write_bytes(content.encode() if isinstance(content, str) else content)
        git(self.clone, "add", "--all")
        git(self.clone, "commit", "--message=By a person")
        git(self.clone, "push", "origin", f"HEAD:refs/heads/{branch}")
        return self.tip(branch)

    def branches(self) -> list[str]:
        return git(self.bare, "for-each-ref", "--format=%(refname:short)", "refs/heads").split()

    def tip(self, branch: str) -> str:
        return git(self.bare, "rev-parse", branch)

    def files(self, branch: str) -> dict[str, str]:
        names = git(self.bare, "ls-tree", "-r", "-z", "--name-only", branch).split("\0")
        return {name: git(self.bare, "show", f"{branch}:{name}") for name in names if name}


class GitHost(LoopbackServer):
    """`before` sees each request that has the token, and can hold it up or answer it."""

    def __init__(self, root: Path) -> None:
        super().__init__()
        root.mkdir()
        self.root = root
        self.before: Callable[[Request], Reply | None] = lambda _: None

    def repository(self, files: Mapping[str, bytes | str], name: str = "app") -> Repository:
        return Repository(self, name, files)

    def admits(self, request: Request, token: str) -> bool:
        return token == TOKEN

    def answer(self, request: Request) -> Reply:
        login = base64.b64decode(request.headers.get("authorization", "").removeprefix("Basic "))
        if not self.admits(request, login.partition(b":")[2].decode(errors="replace")):
            return Reply(401, headers={"www-authenticate": 'Basic realm="git"'})
        if reply := self.before(request):
            return reply
        path, _, query = request.path.partition("?")
        body = gzip.decompress(request.body) if "content-encoding" in request.headers else request.body
        variables = {
            "GIT_PROJECT_ROOT": str(self.root),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": request.headers.get("git-protocol", ""),
            "REMOTE_USER": "worker",
            "REQUEST_METHOD": request.method,
            "PATH_INFO": path,
            "QUERY_STRING": query,
            "CONTENT_TYPE": request.headers.get("content-type", ""),
        }
        said = subprocess.run(["git", "http-backend"], env=ENV | variables, input=body, capture_output=True).stdout
        head, _, content = said.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        return Reply(int(headers.pop("Status", "200").split()[0]), content, headers)
