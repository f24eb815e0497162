"""Values of an exact size."""

import base64
import json
import random
from typing import Any

KB = 1024
MB = 1024 * KB


def compact(value: object) -> bytes:
    return json.dumps(value, separators=(",", ":"), ensure_ascii=False).encode()


def letters(count: int) -> str:
    """The store cannot compress these away."""
    return base64.b64encode(random.Random(count).randbytes(count), b"ab")[:count].decode()


def text(size: int) -> str:
    """`size` bytes of UTF-8 in fewer characters, which tells a limit on bytes from one on characters."""
    return f"é{letters(size - 5)}日"


def characters(count: int) -> str:
    """Of three bytes each."""
    return "日" * count


def filled(shape: object, size: int) -> Any:
    """`shape` with its one `…` replaced by as much text as makes its compact JSON `size` bytes."""
    before, after = compact(shape).split("…".encode())
    return json.loads(before + text(size - len(before) - len(after)).encode() + after)


def document(size: int) -> Any:
    return filled({"note": "…"}, size)


def nested(depth: int) -> Any:
    value: object = "core"
    for _ in range(depth):
        value = {"in": value}
    return value
