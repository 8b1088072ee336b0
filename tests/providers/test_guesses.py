"""A request's size is guessed by one rule, whether a step or an SDK makes the call."""

import base64

import httpx2
import pytest

from stepmeter import Settings
from stepmeter.activities.requests import ProviderCall
from stepmeter.core.messages import Document, Image, Message, Tool, ToolCall
from stepmeter.core.requests import ChatRequest, EmbedRequest, OutputSchema, Usage
from stepmeter.integrations.endpoints import recognise

PDF = Document.from_bytes(b"%PDF-1.4 /Type /Pages" + b" /Type /Page /Type/Page" * 50)
DATA = PDF.url.partition(",")[2]
CALL = ToolCall("1", "read", {"type": "document"})
SCHEMA = {"type": "object", "properties": {"x" * 3000: {"type": "string"}}}
HELLO = Message("user", "Hello")
PAGE, IMAGE = 4000, 2000


def by_sdk(path, body):
    request = httpx2.Request("POST", f"https://api.openai.com/v1/{path}", json={"model": "m", **body})
    return recognise(Settings(), request).most_tokens("openai")


def by_step(target, request):
    settings = Settings.load(env={}, providers={"host": target.config.model_dump(exclude_defaults=True)})
    return ProviderCall({}, request, settings, False, 0).most_tokens("host")


@pytest.mark.parametrize(
    ("fields", "least"),
    [
        ({"messages": [Message("user", "é" * 3000)], "system": "x" * 3000}, 3000),
        ({"messages": [Message("user", documents=[PDF])]}, 100 * PAGE),
        ({"messages": [Message("user", images=[Image.from_bytes(b"x" * 90_000, "image/png")])]}, IMAGE),
        ({"messages": [Message("user", images=[Image("https://example.com/a.png")])]}, IMAGE),
        ({"messages": [HELLO], "tools": [Tool("read", parameters=SCHEMA)]}, 1000),
        (
            {
                "messages": [
                    HELLO,
                    Message("assistant", tool_calls=[CALL]),
                    Message("tool", tool_call_id=CALL.id, documents=[PDF]),
                ]
            },
            100 * PAGE,
        ),
    ],
    ids=["text", "pdf", "image", "image by address", "tool", "pdf in a tool's result"],
)
async def test_a_step_and_an_sdk_get_the_same_guess(host, api, fields, least):
    await host.chat(api, max_tokens=77, **fields)

    guess = by_step(host.target(api), ChatRequest(max_tokens=77, **fields))

    assert guess == by_sdk(api.replace("_", "/"), host.sent)
    assert least < guess.input_tokens < least + 100
    assert guess.output_tokens == 77


def test_an_output_schema_is_input(host, api):
    assert (
        by_step(host.target(api), ChatRequest([HELLO], output=OutputSchema("x", SCHEMA))).input_tokens > 1000
    )


@pytest.mark.parametrize(
    ("part", "tokens"),
    [
        ({"type": "input_file", "file_id": "file-1"}, 50 * PAGE),
        ({"type": "input_file", "file_url": "https://example.com/a.pdf"}, 50 * PAGE),
        ({"type": "file", "file": {"file_id": "file-1"}}, 50 * PAGE),
        ({"type": "file", "file": {"file_data": "https://example.com/a.pdf"}}, 50 * PAGE),
        ({"type": "file", "file": {"file_data": DATA}}, 100 * PAGE),
        ({"type": "document", "source": {"type": "file", "file_id": "file-1"}}, 50 * PAGE),
        ({"type": "document", "source": {"type": "url", "url": "https://example.com/a.pdf"}}, 50 * PAGE),
        ({"type": "document", "source": {"type": "text", "data": "x" * 300}}, 100),
        ({"type": "document_url", "document_url": PDF.url}, 100 * PAGE),
        ({"type": "image_url", "image_url": {"url": PDF.url}}, 100 * PAGE),
        ({"type": "input_file", "file_data": base64.b64encode(b"a,b" * 99).decode()}, 100),
        ({"type": "input_file", "file_data": "é" * 149}, 100),
        ({"type": "input_image", "file_id": "file-1"}, IMAGE),
        ({"type": "computer_screenshot", "image_url": "data:image/png;base64," + "A" * 90_000}, IMAGE),
        ({"type": "input_audio", "input_audio": {"data": "A" * 160 * 99, "format": "mp3"}}, 100),
        ({"type": "video_url", "video_url": {"url": "data:video/mp4;base64," + "A" * 160 * 99}}, 100),
        ({"type": "file", "file": {"file_data": "data:image/png;base64," + "A" * 90_000}}, IMAGE),
        ({"type": "text", "text": "data:audio/" + "x" * 289}, 100),
        ({"type": ["odd"], "source": "abc"}, 1),
    ],
)
def test_an_attachment_is_guessed_in_any_form(part, tokens):
    assert by_sdk("responses", {"input": [{"role": "user", "content": [part]}]}).input_tokens == 10 + tokens


@pytest.mark.parametrize(
    ("fields", "longest"),
    [({}, 4096), ({"max_completion_tokens": 100, "n": 3}, 300), ({"thinking": {"budget_tokens": 904}}, 5000)],
)
def test_the_longest_answer_counts_every_choice(fields, longest):
    assert by_sdk("chat/completions", fields).output_tokens == longest


@pytest.mark.parametrize("given", ["x" * 300, ["x" * 150] * 2, [100_000] * 100, [[100_000] * 50] * 2])
def test_an_embedding_is_guessed_from_texts_or_tokens(host, given):
    guess = by_step(host.target("responses"), EmbedRequest(["x" * 300]))
    assert by_sdk("embeddings", {"input": given}) == guess == Usage(110, 0)
