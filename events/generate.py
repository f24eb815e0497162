"""Writes a sample event for each function in the manifest: `python events/generate.py`."""

import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import urlencode

from lambda_events import (
    ACCOUNT,
    REGION,
    SAMPLE_UUID,
    TIME,
    Json,
    bus_event,
    gateway_event,
    schedule_event,
    socket_event,
    sqs_event,
)

FOLDER = Path(__file__).resolve().parent
ROOT = FOLDER.parent
TOKEN = "YOUR_TOKEN"
HEX = "019bc0fd51c07000800000000000000a"
ID_PREFIXES = {
    "agent": "agt",
    "claim": "clm",
    "credential": "cred",
    "delivery": "dlv",
    "destination": "dst",
    "environment": "env",
    "event": "evt",
    "key": "key",
    "run": "run",
    "session": "ses",
    "task": "task",
    "turn": "trn",
    "webhook": "whk",
    "work": "run",
    "worker": "wkr",
    "workspace": "ws",
}
TEXTS = {"url": "https://example.com/hooks", "prompt": "Summarise the open pull requests."}
PARAMETER = re.compile(r"\{(\w+)\+?\}")


def sample_id(noun: str) -> str:
    return f"{ID_PREFIXES[noun]}_{HEX}"


def sample_text(name: str) -> str:
    noun = re.fullmatch(r"([a-z]+)(?:Id|_id)", name)
    return sample_id(noun[1]) if noun and noun[1] in ID_PREFIXES else TEXTS.get(name, "example")


def sample_value(schema: Json, name: str, document: Json) -> Any:
    """The least that `schema` accepts, for a field called `name`."""
    if "$ref" in schema:
        return sample_value(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]], name, document)
    if "const" in schema:
        return schema["const"]
    if given := schema.get("examples") or schema.get("enum"):
        return given[0]
    if choices := schema.get("oneOf") or schema.get("anyOf"):
        return sample_value(next(each for each in choices if each.get("type") != "null"), name, document)
    if "allOf" in schema:
        parts = [sample_value(part, name, document) for part in schema["allOf"]]
        return {key: value for part in parts for key, value in part.items()} if len(parts) > 1 else parts[0]
    kinds = schema.get("type", "object")
    match kinds if isinstance(kinds, str) else next(kind for kind in kinds if kind != "null"):
        case "string":
            return TIME if schema.get("format") == "date-time" else sample_text(name)
        case "integer" | "number":
            return max(schema.get("minimum", 1), 1)
        case "boolean":
            return False
        case "array":
            return [sample_value(schema.get("items", {}), name, document)]
        case _:
            fields = schema.get("properties", {})
            # Where a create and a patch share a schema, it cannot say that the create needs a name.
            wanted = schema.get("required") or [field for field in fields if field == "name"]
            return {field: sample_value(fields.get(field, {}), field, document) for field in wanted}


def find_operation(method: str, path: str, documents: list[Json]) -> tuple[Json, Json]:
    """The operation and its document; both are empty for a route that no document describes."""
    for document in documents:
        for described, operations in document["paths"].items():
            if PARAMETER.sub("{}", described) == PARAMETER.sub("{}", path) and method.lower() in operations:
                return operations[method.lower()], document
    return {}, {}


def request_sample(route_key: str, documents: list[Json]) -> Json:
    method, path = route_key.replace("ANY ", "GET ").split(" ")
    operation, document = find_operation(method, path, documents)

    def required(place: str) -> dict[str, str]:
        return {
            each["name"]: str(sample_value(each["schema"], each["name"], document))
            for each in operation.get("parameters", [])
            if each["in"] == place and each.get("required")
        }

    headers = {name.lower(): value for name, value in required("header").items()}
    # Every API takes a bearer token, so only an operation that is described as open goes without.
    if not operation or operation.get("security"):
        headers["authorization"] = f"Bearer {TOKEN}"
    body = b""
    if content := operation.get("requestBody", {}).get("content", {}).get("application/json"):
        headers["content-type"] = "application/json"
        body = json.dumps(sample_value(content["schema"], "", document)).encode()
    values = {name: sample_text(name) for name in PARAMETER.findall(path)}
    path = PARAMETER.sub(lambda found: values[found[1]], path)
    query = urlencode(required("query"))
    return gateway_event(route_key, method, path, path_parameters=values, headers=headers, query=query, body=body)


def session_queued() -> Json:
    workspace, session = sample_id("workspace"), sample_id("session")
    resource = {"type": "agent_session", "id": session, "workspaceId": workspace, "agentId": sample_id("agent")}
    return {
        "specversion": "1.0",
        # An event's id is its session's, with its number folded in.
        "id": f"evt_{int(HEX, 16) ^ 1:032x}",
        "type": "agent.session_queued",
        "source": f"/api/v1/workspaces/{workspace}",
        "time": TIME,
        "datacontenttype": "application/json",
        "workspaceid": workspace,
        "subject": session,
        "data": {"resource": resource, "status": "queued", "seq": 1},
    }


def batch_sample(queue: str, manifest: Json) -> Json:
    if any(rule["queue"] == queue for rule in manifest["rules"]):
        body = bus_event("leasehold", "agent.session_queued", session_queued())
    else:
        # Keys as shared/store/src/keys lays them out.
        partition, item = ("D", "delivery") if queue == "deliveries" else ("S", "session")
        body = {"due": {"key": {"pk": f"{partition}#{HEX}#{HEX}", "sk": item}, "at": TIME}}
    return sqs_event(f"arn:aws:sqs:{REGION}:{ACCOUNT}:leasehold-{queue}", [(SAMPLE_UUID, json.dumps(body))])


def samples() -> dict[str, str]:
    """The text of each file, by its name."""
    manifest = json.loads((ROOT / "infra/cdk/manifest.json").read_text())
    documents = [json.loads(path.read_text()) for path in sorted(ROOT.glob("docs/openapi/*.json"))]
    queues = {queue["consumer"]: queue["name"] for queue in manifest["queues"]}

    def sample(function: Json) -> Json:
        if function["sample"]:
            return request_sample(function["sample"], documents)
        if function["name"] in queues:
            return batch_sample(queues[function["name"]], manifest)
        if function.get("sockets"):
            ids = {"workspaceId": sample_id("workspace"), "workerId": sample_id("worker")}
            return socket_event(ids, {"Authorization": f"Bearer {TOKEN}"})
        return schedule_event()

    return {f"{each['name']}.json": json.dumps(sample(each), indent=2) + "\n" for each in manifest["functions"]}


def main() -> None:
    files = samples()
    for old in FOLDER.glob("*.json"):
        old.unlink()
    for name, text in files.items():
        (FOLDER / name).write_text(text)
    print(f"Wrote {len(files)} events to {FOLDER}")


if __name__ == "__main__":
    main()
