"""The shapes in which API Gateway, SQS and EventBridge call a function."""

import base64
import hashlib
from collections.abc import Mapping, Sequence
from typing import Any
from urllib.parse import parse_qs

Json = dict[str, Any]

ACCOUNT = "123456789012"
REGION = "us-east-1"
API_ID = "a1b2c3d4e5"
API_HOST = f"{API_ID}.execute-api.{REGION}.amazonaws.com"
TIME = "2026-01-15T09:30:00Z"
TIME_MILLIS = 1_768_469_400_000
SAMPLE_UUID = "5fea7756-0ea4-451a-a703-a558b933e274"


def gateway_event(
    route_key: str,
    method: str,
    path: str,
    *,
    path_parameters: Mapping[str, str],
    headers: Mapping[str, str],
    query: str = "",
    body: bytes = b"",
    as_base64: bool = False,
    stage: str = "$default",
    request_id: str = SAMPLE_UUID,
) -> Json:
    """Payload format 2.0. A named stage is the start of the path."""
    path = path if stage == "$default" else f"/{stage}{path}"
    event: Json = {
        "version": "2.0",
        "routeKey": route_key,
        "rawPath": path,
        "rawQueryString": query,
        "headers": {**headers, "host": API_HOST, "x-forwarded-proto": "https"},
        "requestContext": {
            "accountId": ACCOUNT,
            "apiId": API_ID,
            "domainName": API_HOST,
            "domainPrefix": API_ID,
            "http": {
                "method": method,
                "path": path,
                "protocol": "HTTP/1.1",
                "sourceIp": "192.0.2.1",
                "userAgent": headers.get("user-agent", ""),
            },
            "requestId": request_id,
            "routeKey": route_key,
            "stage": stage,
            "time": "15/Jan/2026:09:30:00 +0000",
            "timeEpoch": TIME_MILLIS,
        },
        "isBase64Encoded": as_base64 and bool(body),
    }
    if path_parameters:
        event["pathParameters"] = dict(path_parameters)
    if query:
        event["queryStringParameters"] = {name: ",".join(values) for name, values in parse_qs(query).items()}
    if body:
        event["body"] = (base64.b64encode(body) if as_base64 else body).decode()
    return event


def sqs_event(queue_arn: str, messages: Sequence[tuple[str, str]]) -> Json:
    """Each message is an id and a body."""
    return {
        "Records": [
            {
                "messageId": message_id,
                "receiptHandle": f"receipt-{message_id}",
                "body": body,
                "attributes": {
                    "ApproximateReceiveCount": "1",
                    "SentTimestamp": str(TIME_MILLIS),
                    "SenderId": ACCOUNT,
                    "ApproximateFirstReceiveTimestamp": str(TIME_MILLIS),
                },
                "messageAttributes": {},
                "md5OfBody": hashlib.md5(body.encode(), usedforsecurity=False).hexdigest(),
                "eventSource": "aws:sqs",
                "eventSourceARN": queue_arn,
                "awsRegion": REGION,
            }
            for message_id, body in messages
        ]
    }


def bus_event(source: str, detail_type: str, detail: Json) -> Json:
    return {
        "version": "0",
        "id": SAMPLE_UUID,
        "detail-type": detail_type,
        "source": source,
        "account": ACCOUNT,
        "time": TIME,
        "region": REGION,
        "resources": [],
        "detail": detail,
    }


def schedule_event() -> Json:
    return bus_event("aws.events", "Scheduled Event", {})


def socket_event(query: dict[str, str], headers: dict[str, str]) -> Json:
    """What a WebSocket API sends for `$connect`."""
    context = {"routeKey": "$connect", "eventType": "CONNECT", "stage": "live", "connectionId": "c2FtcGxlLWlk="}
    return {"headers": headers, "queryStringParameters": query, "requestContext": context, "isBase64Encoded": False}
