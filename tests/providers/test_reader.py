"""The reader, as it is used for calls that the gateway did not make."""

import json

import pytest

from stepmeter.core.requests import Usage
from stepmeter.providers.gateway import MAX_REPLY_BYTES
from stepmeter.providers.reader import ReplyReader, http_error
from stepmeter.providers.target import Target
from stepmeter.settings.providers import Provider
from tests.providers.host import KEY, chunk, sse

TARGET = Target("groq", Provider(base_url="http://127.0.0.1:9"), "some-model", "SYSTEM", KEY)
COUNTS = {"usage": {"prompt_tokens": 8, "completion_tokens": 2}}


def test_a_stream_says_how_far_it_has_come():
    reader, seen = ReplyReader("chat_completions", TARGET), []
    call = {"function": {"name": "now", "arguments": "{}"}}
    for event in (chunk(role="assistant"), chunk(tool_calls=[call]), chunk("tool_calls"), COUNTS, "[DONE]"):
        for byte in sse(event).body.encode():
            reader.feed(bytes([byte]))
        seen.append((reader.has_begun, reader.is_whole, reader.has_ended))
    nothing, begun, whole = (False, False, False), (True, False, False), (True, True, False)
    assert seen == [nothing, begun, whole, whole, (True, True, True)]
    assert reader.outcome().usage == Usage(8, 2, 0, 0, 0)


@pytest.mark.parametrize(
    ("api", "body"),
    [
        ("chat_completions", {"choices": [{"message": {"content": "data: Hi"}}]}),
        ("embeddings", {"data": [{"embedding": [0.5]}]}),
    ],
)
def test_whole_json_is_measured_at_its_end(api, body):
    reader, content = ReplyReader(api, TARGET), json.dumps(body | COUNTS).encode()
    reader.feed(content[:20])
    assert reader.outcome().kind == "server"
    reader.feed(content[20:])
    assert reader.outcome().usage.input_tokens == 8


def test_a_failure_is_returned_and_not_raised():
    reader = ReplyReader("chat_completions", TARGET)
    assert reader.feed(sse(chunk(content="Hi"), {"error": {"code": 429}}).body.encode()) == ["Hi"]
    assert (reader.has_failed, reader.has_ended, reader.outcome().kind) == (True, True, "rate_limit")


def test_an_http_error_is_classed_and_scrubbed():
    error = http_error(TARGET, 429, {"Retry-After": "7"}, f"Slow down, {KEY}".encode())
    assert (error.kind, error.next_retry_delay.seconds, KEY in str(error)) == ("rate_limit", 7, False)


def test_an_sdks_reply_is_measured_although_it_is_too_large_for_a_step():
    reader, comment = ReplyReader("chat_completions", TARGET), b":" + b" " * 2**20 + b"\n\n"
    for _ in range(MAX_REPLY_BYTES // 2**20 + 1):
        reader.feed(comment)
    reader.feed(sse(chunk("stop", content="Hi"), COUNTS, "[DONE]").body.encode())
    assert reader.outcome().usage == Usage(8, 2, 0, 0, 0)
