"""A webhook receiver."""

import threading
from typing import Any

from standardwebhooks import Webhook

from .loopback import LoopbackServer, Reply, Request


class Receiver(LoopbackServer):
    """Answers with `status`, and files each request under `accepted` or `refused`.

    While `answering` is clear, requests hang.
    """

    def __init__(self) -> None:
        self.status = 200
        self.accepted: list[Request] = []
        self.refused: list[Request] = []
        self.answering = threading.Event()
        self.answering.set()
        super().__init__()

    def answer(self, request: Request) -> Reply:
        status = self.status
        (self.accepted if status < 300 else self.refused).append(request)
        self.answering.wait()
        return Reply(status)

    def events(self, secret: str, after: int = 0) -> list[Any]:
        """The accepted bodies, less the first `after`. A bad signature on any is raised."""
        verifier = Webhook(secret)
        return [verifier.verify(request.body, request.headers) for request in self.accepted[after:]]
