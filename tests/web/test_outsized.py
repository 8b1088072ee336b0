"""Whatever is too deep, long or large in a request, the reply is Stepmeter's own and never a crash."""

import base64
import json
import re

import httpx2
import pytest

from stepmeter import Settings
from stepmeter.testing.stripe import StandInStripe
from stepmeter.web import create_app
from tests.web.serving import BEARER

DIGITS = "9" * 5000
TEXTS = [DIGITS, "9" * 30, "1e999999"]
JSON = [*map(json.dumps, TEXTS), "1e999999", '{"a":' * 500 + "1" + "}" * 500]
JSON += [json.dumps("https://example.com/\ud800\0")]
# What a required field or a part of a path holds while another one is tried.
USUAL = {
    "organization": "acme",
    "provider": "openai",
    "model": "openai:gpt-6-luna",
    "model_type": "llm",
    "month": "2026-01",
    "success_url": "https://example.com",
    "return_url": "https://example.com",
    "provider_type": "SYSTEM",
}


@pytest.fixture
def stepmeter_settings(stepmeter_env, stepmeter_settings):
    with StandInStripe() as stripe:
        env = stepmeter_env | {"STRIPE_API_KEY": stripe.api_key}
        yield Settings.load(
            env=env, task_queue=stepmeter_settings.task_queue, stripe={"base_url": stripe.url}
        )


@pytest.fixture(autouse=True)
async def acme(meter):
    await meter.organizations.create("acme")


def requests_to(path, operation, schemas):
    """Yields the name of each parameter and field, and a request that has an outsized value there."""
    parameters = operation.get("parameters", [])
    usual = {each["name"]: USUAL.get(each["name"], "1") for each in parameters if each["required"]}
    shape = re.search(r'schemas/(\w+)"', json.dumps(operation.get("requestBody")))
    shape = schemas[shape[1]] if shape else {}
    fields = {name: json.dumps(USUAL.get(name, "1")) for name in shape.get("required", [])}

    def request(values, fields):
        query = {name: value for name, value in values.items() if f"{{{name}}}" not in path}
        body = "{" + ",".join(f'"{name}":{value}' for name, value in fields.items()) + "}"
        return {"url": path.format(**values), "params": query, "content": body if shape else None}

    for name in {each["name"] for each in parameters} - {"organization", "id"}:
        cursors = [base64.urlsafe_b64encode(text.encode()).decode() for text in (*TEXTS, '"\\u0000"')]
        for text in cursors if name == "cursor" else TEXTS:
            yield name, request(usual | {name: text}, fields)
    for name in shape.get("properties", ()):
        for value in JSON:
            yield name, request(usual, fields | {name: value})


async def test_no_parameter_or_field_of_the_api_causes_a_crash(meter):
    app, faults, sent = create_app(meter), set(), 0
    api = app.openapi()
    visitor = httpx2.AsyncClient(transport=httpx2.ASGITransport(app), base_url="http://test")
    headers = BEARER | {"content-type": "application/json"}
    for path, operations in api["paths"].items():
        for method, operation in operations.items():
            if (method, path) == ("delete", "/api/v1/organizations/{organization}"):
                continue
            for name, request in requests_to(path, operation, api["components"]["schemas"]):
                reply, sent = await visitor.request(method, **request, headers=headers), sent + 1
                if reply.status_code >= 500 or (reply.is_error and len(reply.json()["message"]) > 1000):
                    faults.add((method, path, name, reply.status_code, reply.text[:100]))
    assert sent > 500
    assert faults == set()


@pytest.mark.parametrize(
    ("body", "status", "words"),
    [
        ('{"credits": ' + "[" * 20_000 + "]" * 20_000 + "}", 400, "nested too deeply"),
        (f'{{"credits": {DIGITS}}}', 400, "a number with too many digits"),
        ("[" * 100_000 + "]" * 100_000, 413, "over 65,536 bytes"),
        (iter, 413, "over 65,536 bytes"),
    ],
    ids=["deep", "digits", "large", "large and chunked"],
)
async def test_a_body_that_cannot_be_parsed_is_refused_with_the_cause(visitor, body, status, words):
    async def chunks():
        yield b" " * 100_000

    reply = await visitor.post(
        "/api/v1/organizations/acme/grants",
        content=chunks() if body is iter else body,
        headers=BEARER | {"content-type": "application/json"},
    )
    assert (reply.status_code, words in reply.json()["message"]) == (status, True), reply.text
