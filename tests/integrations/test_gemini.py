"""Gemini's own API over HTTP. google-genai itself is in tests/frameworks."""

import json
import threading

import pytest

from stepmeter import CredentialError, ProviderError, Usage, bill_to
from stepmeter.testing import Answer, RawReply
from tests.integrations.calls import NO_CERTIFICATES
from tests.integrations.clouds import GEMINI, charged, stepmeter_settings  # noqa: F401
from tests.observing.conftest import incidents

HELLO = {"contents": [{"role": "user", "parts": [{"text": "Hello"}]}]}
WHOLE = f"/v1beta/models/{GEMINI}:generateContent"
STREAM = f"/v1beta/models/{GEMINI}:streamGenerateContent?alt=sse"
VERTEX = f"/v1/projects/p/locations/global/publishers/google/models/{GEMINI}:generateContent"
OWN_KEY = "AIzaTheirsZq7Lw2Xv9Rk4"


@pytest.fixture
async def http(meter, stand_in):
    headers = {"x-goog-api-key": "AIzaPlatform", "x-goog-user-project": "ours"}
    async with meter.async_http_client(
        base_url=stand_in.url, headers=headers, verify=NO_CERTIFICATES
    ) as client:
        yield client


async def test_thinking_is_output_whether_streamed_or_not(http, stand_in, books):
    stand_in.responder = lambda request: Answer("It is near.", usage=Usage(30, 14, reasoning_tokens=10))
    with bill_to("acme"):
        for path in (WHOLE, STREAM, VERTEX):
            await http.post(path, json=HELLO)

    assert charged(books) == [("gemini", GEMINI, 1, 30, 14)] * 3


async def test_a_stream_that_is_left_is_charged_with_the_input_that_it_has_reported(http, stand_in, books):
    stand_in.script(Answer("It is near.", usage=Usage(30, 14), stream_gate=threading.Event()))
    with bill_to("acme"):
        async with http.stream("POST", STREAM, json=HELLO) as reply:
            await anext(reply.aiter_bytes())

    assert charged(books) == [("gemini", GEMINI, 1, 30, 1)]


async def test_a_stream_that_the_provider_cuts_or_ends_with_a_bare_error_is_free(http, stand_in, books):
    word = 'data: {"candidates": [{"content": {"parts": [{"text": "It"}]}}]}\r\n\r\n'
    error = json.dumps({"error": {"code": 503, "message": "Overloaded", "status": "UNAVAILABLE"}}, indent=2)
    stand_in.script(
        RawReply(word + error), RawReply(f"{word}{error}\n\n"), Answer("It is", cut_after_chunks=1)
    )

    with bill_to("acme"):
        for _ in range(2):
            assert "Overloaded" in (await http.post(STREAM, json=HELLO)).text
        with pytest.raises(Exception, match="incomplete chunked read"):
            await http.post(STREAM, json=HELLO)

    assert books.journal() == []


async def test_a_customers_key_is_checked_and_used_except_in_the_platforms_project(
    http, meter, stand_in, books
):
    await meter.organizations.create("acme")
    stand_in.reject_key("AIzaRevokedKey")
    with pytest.raises(ProviderError, match="rejected"):
        await meter.credentials("acme").set_key("gemini", "AIzaRevokedKey")
    await meter.credentials("acme").set_key("gemini", OWN_KEY)

    with bill_to("acme"):
        await http.post(f"{STREAM}&key=AIzaPlatform", json=HELLO)
        with pytest.raises(CredentialError, match="Google Cloud project"):
            await http.post(VERTEX, json=HELLO)

    [request] = stand_in.requests
    assert (request.headers["x-goog-api-key"], request.query) == (OWN_KEY, "alt=sse")
    assert request.headers.keys().isdisjoint({"authorization", "x-goog-user-project"})
    assert [entry["credits"] for entry in books.journal()] == [0]


@pytest.mark.stepmeter(enforcement="observe")
async def test_an_observed_call_in_the_platforms_project_keeps_the_key_it_came_with(
    http, meter, stand_in, books
):
    await meter.organizations.create("acme")
    await meter.credentials("acme").set_key("gemini", OWN_KEY)

    with bill_to("acme"):
        await http.post(VERTEX, json=HELLO)

    assert stand_in.requests[-1].headers["x-goog-api-key"] == "AIzaPlatform"
    assert ([entry["credits"] for entry in books.journal()], await incidents(meter)) == (
        [1],
        {"credential": 1},
    )
