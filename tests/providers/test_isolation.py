"""No key leaves the gateway, and no call inherits anything from the environment or from another call."""

import asyncio
import gc
import logging
import traceback

import pytest
from temporalio.api.failure.v1 import Failure as HistoryFailure
from temporalio.converter import default

from stepmeter.providers.clients import SdkClient
from stepmeter.testing.provider import Answer, Failure, RawReply
from tests.providers.host import APIS, KEY, sse

AMBIENT = {
    "OPENAI_API_KEY": "ambient-key",
    "OPENAI_ADMIN_KEY": "ambient-admin",
    "OPENAI_ORG_ID": "ambient-organization",
    "OPENAI_PROJECT_ID": "ambient-project",
    "OPENAI_CUSTOM_HEADERS": "Authorization: Bearer ambient-header\nX-Team: ambient-team",
    "ANTHROPIC_API_KEY": "ambient-key",
    "ANTHROPIC_AUTH_TOKEN": "ambient-token",
    "ANTHROPIC_CUSTOM_HEADERS": "Authorization: Bearer ambient-header\nX-Api-Key: ambient-header",
}
ECHOES = {
    "masked": Failure(401, f"Incorrect API key provided: {KEY[:8]}{'*' * 20}{KEY[-4:]}."),
    "whole": Failure(400, f"Header 'Bearer {KEY}' is malformed"),
    "tail": Failure(401, f"The key ending in {KEY[-4:]} is revoked"),
    "head": Failure(403, f"The key {KEY[:7]}... is not allowed"),
    "middle": Failure(500, f"lookup({KEY[9:20]}) failed"),
    "at the cut": Failure(500, "x " * 245 + KEY),
    "page": RawReply(f"<pre>authorization={KEY}</pre>"),
    "event": sse({"type": "error", "error": {"message": f"Bad key {KEY}"}}),
}


@pytest.fixture
def ambient(monkeypatch, stand_in):
    for name, value in AMBIENT.items():
        monkeypatch.setenv(name, value)
    for name in ("OPENAI_BASE_URL", "ANTHROPIC_BASE_URL"):
        monkeypatch.setenv(name, f"{stand_in.url}/ambient")


@pytest.fixture
def debug_log(caplog):
    for name in ("openai", "anthropic", "httpx2", "httpcore2", "stepmeter", None):
        caplog.set_level(logging.DEBUG, name)
    return caplog


def key_parts_in(text):
    parts = {KEY[at : at + 6] for at in range(len(KEY) - 5)} | {KEY[-4:]}
    return {part for part in parts if part in text}


def everything_shown_of(error):
    stored = HistoryFailure()
    default().failure_converter.to_failure(error, default().payload_converter, stored)
    return f"{stored} {error!r} {''.join(traceback.format_exception(error))}"


@pytest.mark.parametrize("echo", ECHOES)
async def test_an_echoed_key_reaches_no_error_and_no_log(host, api, debug_log, echo):
    assert key_parts_in(repr(ECHOES[echo]))
    error = await host.failure(api, ECHOES[echo])
    assert error.__cause__ is error.__context__ is None
    assert "HTTP Response" in debug_log.text
    assert not key_parts_in(everything_shown_of(error) + debug_log.text)


async def test_answers_breaks_and_key_checks_log_no_key(host, api, stream, debug_log):
    await host.chat(api, stream=stream)
    await host.gateway.check_key(host.target(api))
    error = await host.failure(api, Answer("One two", cut_after_chunks=1), stream=stream)
    assert "HTTP Response" in debug_log.text
    assert not key_parts_in(everything_shown_of(error) + debug_log.text + repr(host.target(api)))


@pytest.mark.parametrize("key", [f"{KEY}\nmore", f"{KEY}é", ""], ids=["line break", "accent", "empty"])
async def test_a_key_that_is_no_header_value_is_not_sent(host, api, debug_log, ambient, key):
    error = await host.failure(host.target(api, key=key))
    assert (error.kind, error.retryable, host.requests) == ("auth", False, [])
    assert not key_parts_in(everything_shown_of(error) + debug_log.text)


async def test_pasted_whitespace_is_trimmed(host, api):
    await host.chat(host.target(api, key=f" {KEY}\u200b\n"))
    assert host.requests[0].key == KEY


@pytest.mark.parametrize("key", ["customer-key", None])
async def test_a_customers_call_inherits_nothing(host, api, ambient, key):
    await host.chat(api)
    await host.chat(host.target(api, provider_type="CUSTOM", key=key))
    platform, customer = host.requests
    assert customer.client_port == platform.client_port
    assert (platform.key, customer.key) == (KEY, key)
    assert "ambient" not in str(customer.headers)
    assert "cookie" not in customer.headers


async def test_only_the_platforms_calls_to_openai_carry_its_organization(host, ambient):
    await host.chat(host.target("responses", provider_type="CUSTOM"))
    await host.chat(host.target("responses", provider="other"))
    await host.chat("responses")
    sent = [request.headers.get("openai-organization") for request in host.requests]
    assert sent == [None, None, "ambient-organization"]


async def test_concurrent_calls_never_swap_keys(host):
    host.stand_in.responder = lambda request: f"{request.prompt} with {request.key}"
    replies = await asyncio.gather(
        *(host.chat(host.target(APIS[n % 3], key=f"key-{n}"), f"call {n}", stream=n % 2) for n in range(90))
    )
    assert [reply.answer.message.content for reply in replies] == [
        f"call {n} with key-{n}" for n in range(90)
    ]


async def test_no_sdk_client_keeps_a_key_after_the_call(host):
    for api in APIS:
        await host.chat(host.target(api, key="short-lived"))
    keys = {getattr(item, "api_key", None) for item in gc.get_objects() if type(item) in SdkClient.__args__}
    assert keys
    assert "short-lived" not in keys
