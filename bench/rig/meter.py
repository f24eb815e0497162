"""A `leasehold dev` whose requests and AWS calls are counted, for pricing what a real worker does."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass

from harness.dev import Dev
from harness.worker import Worker

from . import prices
from .recorder import Call, Recorder
from .trial import Trial

WAITING_GIGABYTES = 0.125


class RequestLog:
    """The requests that a `dev --verbose` has answered. The doorbell's events are among them."""

    def __init__(self, dev: Dev) -> None:
        self._dev, self._read = dev, 0

    def take(self) -> list[str]:
        """The last word of each one's route, since the last take."""
        log = self._dev.process.stderr
        lines = log[self._read : log.rfind("\n") + 1]
        self._read += len(lines)
        return re.findall(r'route="\S*/([\w{}-]+)"', lines) + re.findall(r" (doorbell) event=", lines)


@dataclass(frozen=True)
class Use:
    requests: Sequence[str]
    calls: Sequence[Call]

    def billed(self) -> prices.Billed:
        for _ in self.requests:
            yield from prices.of_invocation(is_consumer=False)
        for call in self.calls:
            is_of_lane = b"-lane-" in call.request
            if call.operation == "DeleteMessageBatch" and not is_of_lane:
                for _ in json.loads(call.request)["Entries"]:
                    yield from prices.of_invocation(is_consumer=True)
            elif call.operation == "ReceiveMessage":
                yield "SQS requests", is_of_lane
                yield "GB-seconds", is_of_lane * (call.ended - call.began) * WAITING_GIGABYTES
            else:
                yield "GB-seconds", prices.TRIP_SECONDS * prices.GIGABYTES
                yield from prices.of_call(call)


def _is_of_a_sweep(call: Call) -> bool:
    """The sweeper runs whether or not there are workers, and here sixty times as often as on AWS."""
    return call.operation == "ListRules" or b'"IndexName":"due"' in call.request or b"Z#bus" in call.request


class Meter:
    """One agent, and one worker of it."""

    def __init__(self, trial: Trial, flags: Sequence[str] = ()) -> None:
        self._aws = trial.owned.enter_context(Recorder(trial.emulator(trial.new_folder() / "table.db")))
        self._aws.metering = True
        self.dev = trial.dev("--aws-endpoint", self._aws.url, "--verbose")
        self._log = RequestLog(self.dev)
        self.agent = self.dev.api.new_agent()
        self.worker = trial.owned.enter_context(Worker(self.dev, self.agent, trial.new_folder(), flags))

    def take(self) -> Use:
        """What has been used since the last take."""
        return Use(self._log.take(), [call for call in self._aws.take() if not _is_of_a_sweep(call)])
