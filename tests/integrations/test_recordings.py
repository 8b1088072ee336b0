"""Real replies of Gemini, Bedrock, Azure and OpenAI's media endpoints, through the metered HTTP client."""

import json
from base64 import b64decode

import pytest

from stepmeter import bill_to
from tests.integrations.calls import NO_CERTIFICATES
from tests.integrations.clouds import stepmeter_settings  # noqa: F401
from tests.recorded import provider_recordings, raw_reply

COUNTS = ("input_tokens", "output_tokens", "cache_read_tokens", "cache_write_tokens")
# The list has no price for the first two, and the others' replies count nothing.
UNPRICED = ("application-inference-profile", "dall-e", "gpt-4o-mini-tts", "gemini-embedding-2")
SETTINGS = {"meter_sdk_calls": "all", "models": {"openai:whisper-1": {"credits": 1, "per": 1}}}


@pytest.mark.stepmeter(**SETTINGS)
@pytest.mark.parametrize("recording", provider_recordings("more"))
async def test_a_recording_is_read_as_it_expects(recording, meter, stand_in, books):
    streamed = {"model": recording.get("model"), "stream": recording.get("stream")}
    asked, expected = (
        recording.get("request", {"path": "/v1/messages", "body": streamed}),
        recording["expect"],
    )
    content = b64decode(asked["body_base64"]) if "body_base64" in asked else json.dumps(asked["body"])
    headers = {"content-type": asked.get("content_type", "application/json")}
    stand_in.script(reply := raw_reply(recording))

    async with meter.async_http_client(verify=NO_CERTIFICATES) as http:
        with bill_to("acme"):
            got = await http.post(stand_in.url + asked["path"], content=content, headers=headers)

    assert got.status_code == recording["status"]
    assert got.content == (reply.body if isinstance(reply.body, bytes) else reply.body.encode())
    if not expected.get("answered", True):
        assert books.journal() == []
        return
    [entry] = books.journal()
    assert (entry["model"], entry["credits"]) == (
        expected.get("model", streamed["model"]),
        expected.get("seconds", 1),
    )
    assert {name: entry[name] or 0 for name in COUNTS} == {name: expected.get(name, 0) for name in COUNTS}
    assert (entry["input_tokens"] is None) == ("input_tokens" not in expected)
    assert (entry["cost_usd"] is None) == any(name in entry["model"] for name in UNPRICED)
