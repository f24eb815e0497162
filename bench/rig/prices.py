"""AWS's list prices, and what a call is billed for."""

import json
from collections.abc import Iterable, Iterator
from math import ceil

from .capacity import read_units
from .recorder import Call

Billed = Iterator[tuple[str, float]]

# US dollars for a million, in us-east-1 on x86_64.
PRICES = {
    "write units": 0.625,
    "read units": 0.125,
    "gateway requests": 1.00,
    "invocations": 0.20,
    "GB-seconds": 16.67,
    "SQS requests": 0.40,
    "fair-queue requests": 0.10,
    "bus events": 1.00,
    "connection minutes": 0.25,
}
# An emulator's times say nothing of AWS's, so a function's billed time is assumed from its round trips.
OWN_SECONDS, TRIP_SECONDS, GIGABYTES = 0.005, 0.010, 0.25
BILLED_CHUNK = 64 * 1024


def of_invocation(is_consumer: bool) -> Billed:
    yield "invocations", 1
    yield "GB-seconds", OWN_SECONDS * GIGABYTES
    # An event source mapping receives a batch, and then deletes it.
    yield ("SQS requests", 2) if is_consumer else ("gateway requests", 1)


def of_call(call: Call) -> Billed:
    request = json.loads(call.request)
    yield "write units", call.write_units
    yield "read units", read_units(call.operation, request, json.loads(call.reply or b"{}"))
    if call.target.startswith("AmazonSQS."):
        yield "SQS requests", ceil(max(len(call.request), len(call.reply)) / BILLED_CHUNK)
        yield "fair-queue requests", 3 * ("MessageGroupId" in request)  # Send, receive and delete.
    elif call.operation == "PutEvents":
        for entry in request["Entries"]:
            yield "bus events", ceil(len(json.dumps(entry)) / BILLED_CHUNK)
            yield "SQS requests", "Resources" in entry  # The rule sends it to the events queue.


def total(billed: Iterable[tuple[str, float]]) -> dict[str, float]:
    used = dict.fromkeys(PRICES, 0.0)
    for what, amount in billed:
        used[what] += amount
    return used


def dollars(used: dict[str, float]) -> float:
    return sum(PRICES[what] * amount for what, amount in used.items()) / 1e6


def in_words(used: dict[str, float]) -> str:
    return ", ".join(f"{float(f'{amount:.3g}'):,g} {what}" for what, amount in used.items() if amount)
