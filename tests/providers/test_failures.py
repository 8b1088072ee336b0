import socket
import threading
from datetime import UTC, datetime, timedelta
from email.utils import format_datetime

import pytest

from stepmeter.core.errors import ProviderError
from stepmeter.testing.provider import Answer, Failure, RawReply, StandInProvider
from tests.providers.host import KEY


@pytest.mark.parametrize(
    ("status", "kind", "retryable"),
    [
        (400, "bad_request", False),
        (401, "auth", False),
        (402, "out_of_money", False),
        (403, "auth", False),
        (404, "not_found", False),
        (408, "timeout", True),
        (409, "server", True),
        (413, "bad_request", False),
        (422, "bad_request", False),
        (429, "rate_limit", True),
        (500, "server", True),
        (504, "timeout", True),
        (529, "server", True),
    ],
)
async def test_a_status_decides_the_kind_and_the_sdk_never_retries(host, api, status, kind, retryable):
    error = await host.failure(api, Failure(status, "The provider's own words"))
    assert (error.kind, error.retryable, error.status) == (kind, retryable, status)
    assert "The provider's own words" in str(error)
    assert len(host.requests) == 1


@pytest.mark.parametrize(
    ("api", "reply", "kind"),
    [
        ("responses", Failure(429, type="insufficient_quota", code="other"), "out_of_money"),
        ("responses", Failure(429, code="credit_balance_exhausted"), "out_of_money"),
        ("messages", Failure(429, code="enforced_spend_limit_reached"), "out_of_money"),
        ("messages", Failure(429, code="contract_spend_limit_reached"), "out_of_money"),
        ("messages", Failure(400, "Your credit balance is too low."), "out_of_money"),
        ("messages", Failure(429, code="ramp_limit_exceeded"), "rate_limit"),
        ("responses", Failure(400, code="context_length_exceeded"), "context_length"),
        ("messages", Failure(400, "prompt is too long: 9 > 8"), "context_length"),
        ("chat_completions", RawReply({"error": "Incorrect API key provided"}, 400), "auth"),
        ("chat_completions", RawReply('[{"error": {"message": "API key not valid"}}]', 400), "auth"),
        ("chat_completions", RawReply({"detail": [{"msg": "No such field"}]}, 422), "bad_request"),
        ("chat_completions", RawReply("<h1>Bad gateway</h1>", 502), "server"),
    ],
)
async def test_the_body_refines_the_kind(host, api, reply, kind):
    error = await host.failure(api, reply)
    assert (error.kind, error.retryable) == (kind, kind in ("rate_limit", "server"))


@pytest.mark.parametrize(
    "body", ["<html>Sign in</html>", '{"id": ', "", "[]", {}, {"error": "Busy"}], ids=repr
)
async def test_http_200_without_an_answer_is_a_retryable_failure(host, api, body):
    error = await host.failure(api, RawReply(body))
    assert (error.kind, error.retryable, error.status) == ("server", True, 200)


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"retry-after": "7"}, 7),
        ({"retry-after": "7", "retry-after-ms": "1500"}, 1.5),
        ({"retry-after": "600"}, 120),
        ({"retry-after": format_datetime(datetime(1999, 1, 1, tzinfo=UTC), usegmt=True)}, None),
        ({"retry-after": "-3"}, None),
        ({"retry-after": "nan"}, None),
        ({"retry-after": "soon"}, None),
        ({}, None),
    ],
)
async def test_retry_after_becomes_temporals_next_delay(host, headers, seconds):
    error = await host.failure("responses", RawReply({}, 429, headers))
    assert error.next_retry_delay == (seconds and timedelta(seconds=seconds))


@pytest.mark.parametrize(
    ("status", "advice", "retryable"), [(500, "false", False), (400, "true", True), (402, "true", False)]
)
async def test_the_providers_retry_advice_wins_unless_money_has_run_out(host, status, advice, retryable):
    error = await host.failure("messages", RawReply({}, status, {"x-should-retry": advice}))
    assert error.retryable is retryable


async def test_a_silent_provider_times_out(host, api):
    error = await host.failure(host.target(api, timeout_seconds=0.02), Answer(gate=threading.Event()))
    assert (error.kind, error.retryable, error.status) == ("timeout", True, None)


async def test_a_trickling_stream_does_not_outlast_the_timeout(host):
    trickle = Answer("word " * 5000, chunk_delay=timedelta(milliseconds=5))
    error = await host.failure(host.target("chat_completions", timeout_seconds=0.1), trickle, stream=True)
    assert error.kind == "timeout"


async def test_a_refused_connection_is_retryable(host, api):
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        target = host.target(api, config={"base_url": f"http://127.0.0.1:{deaf.getsockname()[1]}"})
        error = await host.failure(target)
    assert (error.kind, error.retryable, error.status) == ("connection", True, None)


async def test_a_redirect_is_not_followed(host, api):
    with StandInProvider() as elsewhere:
        error = await host.failure(api, RawReply("", 307, {"location": f"{elsewhere.url}/v1/responses"}))
    assert (error.kind, error.retryable, elsewhere.requests) == ("not_found", False, [])


async def test_an_oversized_reply_is_abandoned(host, monkeypatch):
    monkeypatch.setattr("stepmeter.providers.gateway.MAX_REPLY_BYTES", 1000)
    error = await host.failure("responses", "word " * 1000)
    assert "larger than 1,000 bytes" in str(error)
    assert not error.retryable


async def test_an_error_says_whose_key_failed_and_what_to_do(host):
    platform = await host.failure(host.target("responses", config={"api_key_env": "MY_KEY"}), Failure(401))
    customer = await host.failure(host.target("responses", provider_type="CUSTOM"), Failure(401))
    assert "Set MY_KEY" in str(platform)
    assert "organization's own API key" in str(customer)
    assert (platform.provider_type, customer.provider_type) == ("SYSTEM", "CUSTOM")


async def test_checking_a_key_makes_no_model_call(host, api):
    await host.gateway.check_key(host.target(api))
    host.stand_in.reject_key(KEY)
    with pytest.raises(ProviderError) as caught:
        await host.gateway.check_key(host.target(api))
    assert (caught.value.kind, host.requests) == ("auth", [])
