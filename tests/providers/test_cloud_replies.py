"""Replies of Gemini, Bedrock and the media endpoints, and the prices that Anthropic's options change."""

import json
from base64 import b64encode
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from stepmeter import ProviderError, Settings, Usage
from stepmeter.providers.apis import APIS
from stepmeter.providers.prices import estimate_cost
from stepmeter.providers.reader import ReplyReader
from stepmeter.testing.other_apis import amazon_frame
from tests.providers.reading import TARGET

SETTINGS = Settings.load(
    env={},
    providers={
        "g": {"api": "gemini", "base_url": "https://google.example"},
        "b": {"api": "converse", "base_url": "https://aws.example"},
    },
)
SSE = {"content-type": "text/event-stream"}
SAID = {"content": {"parts": [{"text": "Hi"}]}, "finishReason": "STOP"}


def outcome(api, body, headers=None, sent=None):
    """The bytes come three at a time."""
    content = body if isinstance(body, bytes) else json.dumps(body, indent=1).encode()
    reader = ReplyReader(api, TARGET, sent=sent)
    reader.note_headers(headers or {})
    for at in range(0, len(content) + 1, 3):
        reader.feed(content[at : at + 3])
    return reader.outcome()


def cost(model_id, measurement):
    """In millionths of a dollar."""
    return 10**6 * estimate_cost(
        SETTINGS, *model_id.split(":", 1), measurement, datetime(2026, 11, 1, tzinfo=UTC)
    )


def events(*each):
    return "".join(f"data: {json.dumps(event)}\n\n" for event in each).encode()


def chunks(*each):
    return b"".join(
        amazon_frame("chunk", {"bytes": b64encode(json.dumps(e).encode()).decode()}) for e in each
    )


def by_modality(**counts):
    return [{"modality": name.upper(), "tokenCount": count} for name, count in counts.items()]


def test_geminis_stream_as_one_array_has_the_counts_of_its_last_element():
    first = {"candidates": [{"content": SAID["content"]}]}
    first["usageMetadata"] = {"promptTokenCount": 9, "cachedContentTokenCount": 4}
    counts = {"promptTokenCount": 9, "toolUsePromptTokenCount": 5, "candidatesTokenCount": 2}
    last = {"candidates": [SAID], "usageMetadata": counts | {"thoughtsTokenCount": 7}}

    assert outcome("gemini", [first, last]).usage == Usage(14, 9, 0, 0, 7)


@pytest.mark.parametrize(
    ("body", "is_answer"),
    [
        ({"promptFeedback": {"blockReason": "SAFETY"}, "usageMetadata": {"promptTokenCount": 9}}, False),
        ({"candidates": [{"finishReason": "MALFORMED_FUNCTION_CALL"}]}, False),
        ({"candidates": [{"finishReason": "SAFETY"}], "usageMetadata": {"promptTokenCount": 9}}, True),
        (
            {"candidates": [{"finishReason": "MAX_TOKENS"}], "usageMetadata": {"promptTokenCount": "odd"}},
            True,
        ),
    ],
)
def test_a_blocked_prompt_is_no_answer_and_a_stopped_candidate_is_one(body, is_answer):
    assert {isinstance(outcome("gemini", each), ProviderError) for each in (body, events(body))} == {
        not is_answer
    }


@pytest.mark.parametrize(
    ("model", "counts", "expected"),
    [
        # Text is $0.30 and audio $1. From the cache they are a tenth of that.
        (
            "gemini-2.5-flash",
            {
                "promptTokenCount": 1000,
                "promptTokensDetails": by_modality(text=400, audio=600),
                "cachedContentTokenCount": 300,
                "cacheTokensDetails": by_modality(text=100, audio=200),
            },
            90 + 400 + 3 + 20,
        ),
        # Output is $2.50 as text and $30 as an image.
        (
            "gemini-2.5-flash-image",
            {
                "promptTokenCount": 10,
                "candidatesTokenCount": 1040,
                "candidatesTokensDetails": by_modality(image=1000),
            },
            3 + 100 + 30_000,
        ),
    ],
)
def test_geminis_modalities_have_their_own_rates(model, counts, expected):
    assert cost(f"g:{model}", outcome("gemini", {"candidates": [SAID], "usageMetadata": counts})) == expected


@pytest.mark.parametrize(("model", "searches"), [("gemini-2.5-flash", 1), ("gemini-3.5-flash", 2)])
def test_search_grounding_is_billed_by_the_prompt_and_from_gemini_3_by_the_query(model, searches):
    grounded = SAID | {"groundingMetadata": {"webSearchQueries": ["ruby", "ruby", "", "rails"]}}

    assert outcome("gemini", {"candidates": [grounded], "modelVersion": model}).price_units == {
        "web_searches": searches
    }


def test_embeddings_are_counted_where_each_host_counts_them():
    prediction = {"embeddings": {"values": [1], "statistics": {"token_count": 4}}}
    counted = {"embeddings": [{"values": [1]}], "usageMetadata": {"promptTokenCount": 8}}
    readings = [
        outcome("gemini_embeddings", {"predictions": [prediction, prediction]}),
        outcome("gemini_embeddings", counted),
        outcome("invoke_embeddings", {"embeddings": [[1]]}, {"x-amzn-bedrock-input-token-count": "8"}),
        outcome("invoke_embeddings", {"embedding": [1], "inputTextTokenCount": 8}),
    ]

    assert {each.usage.input_tokens for each in readings} == {8}
    assert outcome("gemini_embeddings", {"embedding": {"values": [1]}}).usage == Usage()


def test_bedrock_is_priced_by_the_id_in_its_path_and_its_long_cache_writes():
    counts = {"inputTokens": 10, "outputTokens": 2, "cacheReadInputTokens": 100, "cacheWriteInputTokens": 50}
    counts["cacheDetails"] = [{"ttl": "1h", "inputTokens": 50}]
    measurement = outcome("converse", {"stopReason": "guardrail_intervened", "usage": counts})
    haiku = "anthropic.claude-haiku-4-5-20251001-v1:0"

    assert measurement.usage == Usage(160, 2, 100, 50, 0)
    assert cost(f"b:global.{haiku}", measurement) == 10 + 10 + 10 + 100
    assert cost(f"b:arn:aws:bedrock:eu-west-1:123456789012:inference-profile/eu.{haiku}", measurement) == 143


def test_any_makers_stream_has_bedrocks_counts():
    metrics = {"amazon-bedrock-invocationMetrics": {"inputTokenCount": 8, "outputTokenCount": 3}}
    llama = chunks({"generation": "Hi"}, {"generation": "", "stop_reason": "stop", **metrics})
    cached = {"inputTokens": 8, "outputTokens": 3, "cacheReadInputTokenCount": 20}
    nova = chunks(
        {"contentBlockDelta": {"delta": {"text": "Hi"}}}, {"metadata": {"usage": cached}, **metrics}
    )

    assert outcome("invoke", llama).usage == Usage(8, 3, 0, 0, 0)
    assert outcome("invoke", nova).usage == Usage(28, 3, 20, 0, 0)


def test_a_damaged_frame_is_a_failure():
    stream = chunks({"generation": "Hi"}, {"generation": "there"})

    assert "damaged" in str(outcome("invoke", stream[:-1] + bytes([stream[-1] ^ 1])))


@pytest.mark.parametrize(
    ("api", "body", "headers", "quantity"),
    [
        ("imagen", {"predictions": [{"bytesBase64Encoded": "AA"}, {"raiFilteredReason": "No"}]}, {}, 1),
        ("invoke_images", {"images": ["AA", "AA"], "error": None}, {}, 2),
        ("images", events({"type": "image_generation.completed", "b64_json": "AA"}), SSE, 1),
        ("speech", b": sound that begins like an event\n\n", {"content-type": "audio/pcm"}, 5),
        ("speech", events({"audio": "AA"}, {"type": "speech.audio.done"}), SSE, 5),
        ("transcription", {"text": "", "duration": 8.47}, {}, Decimal("8.47")),
        ("transcription", {"text": "Hi", "usage": {"input_token_details": {"audio_tokens": 40}}}, {}, 4),
        ("transcription", b"1\n00:00:00,000 --> 00:01:02,500\nHi\n\n", {}, 63),
        ("transcription", b"a" * 140, {}, 10),
        (
            "transcription",
            events({"type": "transcript.text.done", "text": "Hi", "usage": {"seconds": 7}}),
            SSE,
            7,
        ),
    ],
)
def test_media_is_counted_in_its_own_unit(api, body, headers, quantity):
    assert outcome(api, body, headers, {"input": "Hello", "file": bytes(400_000)}).quantity == quantity


@pytest.mark.parametrize("api", ["images", "speech", "transcription", "invoke", "converse", "compact"])
def test_an_error_under_http_200_is_no_answer(api):
    reader = ReplyReader(api, TARGET)
    reader.note_headers({"content-type": "application/json"})
    reader.feed(b'{"error": {"message": "Overloaded"}}')

    assert isinstance(reader.outcome(), ProviderError)


def test_a_hold_allows_for_a_clouds_attachments_and_its_limit():
    image = "A" * 900_000
    gemini = {
        "contents": [
            {"parts": [{"text": "a" * 300}, {"inlineData": {"mimeType": "image/png", "data": image}}]}
        ],
        "generationConfig": {"maxOutputTokens": 50, "candidateCount": 2},
    }
    converse = {
        "messages": [
            {"content": [{"text": "a" * 300}, {"image": {"format": "png", "source": {"bytes": image}}}]}
        ],
        "inferenceConfig": {"maxTokens": 100},
    }

    assert APIS["gemini"].guess(gemini) == APIS["converse"].guess(converse) == Usage(10 + 100 + 2000, 100)


HAIKU, SONNET = "claude-haiku-4-5", "claude-sonnet-4-5"  # $1 and $5, and $3 and $15, for a million tokens.


def test_inference_in_the_us_costs_a_tenth_more_for_its_tokens_alone():
    counts = {"input_tokens": 100, "output_tokens": 20, "server_tool_use": {"web_search_requests": 1}}

    def cost_in(geo):
        body = {"content": [{"type": "text", "text": "Hi"}], "usage": counts | {"inference_geo": geo}}
        return cost(f"anthropic:{HAIKU}", outcome("messages", body))

    assert (cost_in("global"), cost_in("us")) == (200 + 10_000, 220 + 10_000)


@pytest.mark.parametrize(
    ("written", "category", "declined_cost"), [(10, "cyber", 3000 + 150), (0, "bio", 3000), (0, "cyber", 0)]
)
def test_a_model_that_declined_before_a_fallback_is_priced_if_anthropic_bills_it(
    written, category, declined_cost
):
    declined, answered = (
        {"input_tokens": 1000, "output_tokens": written},
        {"input_tokens": 100, "output_tokens": 20},
    )
    iterations = [
        {"type": "message", "model": SONNET, **declined},
        {"type": "fallback_message", "model": HAIKU, **answered},
    ]
    handover = {"type": "fallback", "from": {"model": SONNET}, "to": {"model": HAIKU}}
    handover["trigger"] = {"type": "refusal", "category": category}
    text, counts = {"type": "text", "text": "Hi"}, answered | {"iterations": iterations}
    stream = events(
        {
            "type": "message_start",
            "message": {"model": SONNET, "usage": declined | {"cache_read_input_tokens": 7}},
        },
        {"type": "content_block_start", "index": 0, "content_block": handover},
        {"type": "content_block_start", "index": 1, "content_block": text},
        {"type": "message_delta", "delta": {"stop_reason": "end_turn"}, "usage": counts},
    )

    for body in ({"model": HAIKU, "content": [handover, text], "usage": counts}, stream):
        assert cost(f"anthropic:{SONNET}", outcome("messages", body)) == 200 + declined_cost
