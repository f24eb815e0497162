"""MiniStack, with the gaps filled that would stop a deploy. docs/rehearsal.md lists them.

Each IAM verdict on a function's call is also written to the file that VERDICTS names, as a line of JSON.
"""

import json
import os
import socketserver
from functools import partialmethod
from pathlib import Path
from typing import Any

from ministack import app
from ministack.core import iam_actions, iam_evaluator, lambda_runtime
from ministack.services import apigateway, cognito, sts
from ministack.services.cloudformation import provisioners

ORIGIN = os.environ["AWS_ENDPOINT_URL"]


def accept_metric_math() -> None:
    record = provisioners._cw_metric_alarm_record

    def without_math(name: str, properties: dict[str, Any]) -> Any:
        stand_in = {"Metrics": None, "Namespace": "Rehearsal", "MetricName": name} if "Metrics" in properties else {}
        return record(name, properties | stand_in)

    provisioners._cw_metric_alarm_record = without_math


def issue_tokens_from_loopback() -> None:
    attributes = provisioners._cognito_user_pool_attributes
    sign = cognito._signed_jwt
    provisioners._cognito_user_pool_attributes = lambda pool: attributes(pool) | {"ProviderURL": f"{ORIGIN}/{pool}"}
    cognito._signed_jwt = lambda claims, pool="", use="": sign(claims | {"iss": f"{ORIGIN}/{pool}"}, pool, use)


def count_requests_as_tls() -> None:
    """The queues, and CDK's bucket, refuse any other."""
    pin = app.pin_request_origin
    app.pin_request_origin = lambda source_ip, secure_transport: pin(source_ip, True)


def resolve_each_api() -> None:
    """tests/deploy has put a file of its own over /etc/hosts."""
    handlers = provisioners._RESOURCE_HANDLERS["AWS::ApiGatewayV2::Api"]
    create = handlers["create"]

    def create_and_name(*arguments: Any) -> Any:
        api, attributes = create(*arguments)
        with Path(os.environ["HOSTS"]).open("a") as hosts:
            hosts.write(f"\n127.0.0.1 {api}.execute-api.localhost\n")
        return api, attributes

    handlers["create"] = create_and_name


def name_sockets_as_sockets() -> None:
    apigateway._api_endpoint_scheme = lambda protocol: "ws" if protocol == "WEBSOCKET" else "http"


def refer_to_a_secret_by_its_arn() -> None:
    handlers = provisioners._RESOURCE_HANDLERS["AWS::SecretsManager::Secret"]
    own = dict(handlers)

    def name_in(arn: str) -> str:
        return arn.rpartition(":")[2].rpartition("-")[0]

    def with_arn(made: Any) -> Any:
        return made[1]["Arn"], made[1]

    handlers["create"] = lambda *arguments: with_arn(own["create"](*arguments))
    handlers["update"] = lambda arn, *arguments: with_arn(own["update"](name_in(arn), *arguments))
    handlers["delete"] = lambda arn, *arguments: own["delete"](name_in(arn), *arguments)


def keep_attributes_in_nested_stacks() -> None:
    """An update forgets those of a resource that it leaves alone."""
    provision = provisioners._provision_resource
    update = provisioners._update_resource
    known: dict[tuple[str, str], Any] = {}

    def remembered(kind: str, made: Any) -> Any:
        name, attributes = made
        known[kind, name] = attributes or known.get((kind, name), {})
        return name, known[kind, name]

    provisioners._provision_resource = lambda kind, *rest, **named: remembered(kind, provision(kind, *rest, **named))
    provisioners._update_resource = lambda kind, *rest, **named: remembered(kind, update(kind, *rest, **named))


def judge_sqs_as_aws_does() -> None:
    """AWS has no action named DeleteMessageBatch, and judges ListQueues on the account's ARN."""
    action_of = iam_actions.extract_iam_action
    resource_of = iam_actions.extract_resource_arn

    def action(*arguments: Any) -> Any:
        found = action_of(*arguments)
        return "sqs:DeleteMessage" if found == "sqs:DeleteMessageBatch" else found

    def resource(service: str, *arguments: Any) -> Any:
        found = resource_of(service, *arguments)
        *_, region, account = arguments
        return f"arn:aws:sqs:{region}:{account}:" if (service, found) == ("sqs", "*") else found

    iam_actions.extract_iam_action = action
    iam_actions.extract_resource_arn = resource


def invoke_without_delay() -> None:
    """Each call would wait 40 ms for TCP to send its event, and up to 50 ms for a log line that may never come."""
    socketserver.StreamRequestHandler.disable_nagle_algorithm = True
    worker = lambda_runtime.ProvidedWorker
    worker._drain_stderr_bounded = partialmethod(worker._drain_stderr_bounded, first_line_wait=0, idle_confirm=0)


def record_verdicts() -> None:
    enforce = iam_evaluator.enforce

    def recording(key: str, action: str, *arguments: Any, **named: Any) -> Any:
        denial = enforce(key, action, *arguments, **named)
        if session := sts._sessions.get(key):
            verdict = {"role": session["Arn"].split("/")[1], "action": action, "allowed": not denial}
            with Path(os.environ["VERDICTS"]).open("a") as verdicts:
                verdicts.write(json.dumps(verdict) + "\n")
        return denial

    iam_evaluator.enforce = recording


accept_metric_math()
issue_tokens_from_loopback()
count_requests_as_tls()
resolve_each_api()
name_sockets_as_sockets()
refer_to_a_secret_by_its_arn()
keep_attributes_in_nested_stacks()
judge_sqs_as_aws_does()
invoke_without_delay()
record_verdicts()
app.main()
