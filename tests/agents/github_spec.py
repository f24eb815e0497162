"""GitHub's OpenAPI description, as a judge of our requests."""

import json
import re
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import parse_qsl

from jsonschema import Draft4Validator

from harness.loopback import Request

OCTOKIT = Path(__file__).parent / "node_modules/@octokit"
# GitHub itself, and the oldest Enterprise Server that is described.
DESCRIPTIONS = ("api.github.com", "ghes-3.17")


@cache
def _description(name: str) -> Any:
    return json.loads((OCTOKIT / f"openapi/generated/{name}.json").read_text())


def _resolved(document: Any, part: Any) -> Any:
    while "$ref" in part:
        _, _, kind, name = part["$ref"].split("/")
        part = document["components"][kind][name]
    return part


def _faults(document: Any, request: Request, path: str, query: str) -> list[str]:
    method = request.method.lower()
    matches = [
        (template, found)
        for template, methods in document["paths"].items()
        if method in methods and (found := re.fullmatch(re.sub(r"\{([\w-]+)\}", "([^/]+)", template), path))
    ]
    if not matches:
        return ["no such operation"]
    template, found = min(matches, key=lambda match: len(match[1].groups()))
    operation = document["paths"][template][method]

    def judge(schema: Any, value: object) -> list[str]:
        validator = Draft4Validator(schema | {"components": document["components"]})
        return [error.message for error in validator.iter_errors(value)]

    parameters = {each["name"]: each for each in (_resolved(document, it) for it in operation.get("parameters", []))}
    faults = []
    for name, text in [*zip(re.findall(r"\{([\w-]+)\}", template), found.groups(), strict=True), *parse_qsl(query)]:
        if name not in parameters:
            faults.append(f"no parameter {name}")
            continue
        schema = _resolved(document, parameters[name]["schema"])
        faults += judge(schema, int(text) if schema.get("type") == "integer" and text.isdigit() else text)
    if request.body or operation.get("requestBody", {}).get("required"):
        schema = operation["requestBody"]["content"]["application/json"]["schema"]
        faults += judge(schema | {"additionalProperties": False}, json.loads(request.body or b"null"))
    return faults


def faults(request: Request, prefix: str) -> list[str]:
    """What is wrong with a request to the API under `prefix`."""
    path, _, query = request.path.removeprefix(prefix).partition("?")
    found = [fault for name in DESCRIPTIONS for fault in _faults(_description(name), request, path, query)]
    found += [] if request.headers.get("user-agent") else ["no user-agent"]
    return [f"{request.method} {path}: {fault}" for fault in found]


def example_deliveries() -> list[tuple[str, Any]]:
    events = json.loads((OCTOKIT / "webhooks-examples/api.github.com/index.json").read_text())
    return [(event["name"], payload) for event in events for payload in event["examples"]]
