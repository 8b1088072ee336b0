import base64
import struct

import pytest

from stepmeter.core.errors import InvalidRequest, ProviderError
from stepmeter.core.requests import Usage
from stepmeter.testing.provider import Answer, RawReply


def completion(usage=None, **message):
    return RawReply({"choices": [{"message": message, "finish_reason": "stop"}], "usage": usage})


async def test_an_answer_carries_its_text_counts_and_model(host, api, stream):
    usage = Usage(1000, 70, cache_read_tokens=600, cache_write_tokens=300, reasoning_tokens=50)
    host.script(Answer("Two 🦆 and a \0.", thinking="Count them.", usage=usage, model="some-model-0131"))
    reply = await host.chat(api, stream=stream)
    assert (reply.answer.message.content, reply.answer.finish_reason) == ("Two 🦆 and a \0.", "stop")
    assert (reply.measurement.usage, reply.measurement.response_model) == (usage, "some-model-0131")


async def test_missing_counts_are_unknown_not_zero(host, api, stream):
    host.script(Answer("Hi", usage=Usage()))
    assert (await host.chat(api, stream=stream)).measurement.usage == Usage()


async def test_a_refusal_is_an_answer(host, api, stream):
    host.script(Answer(refusal="Not that one."))
    answer = (await host.chat(api, stream=stream)).answer
    assert (answer.finish_reason, answer.refusal, answer.message.content) == ("refusal", "Not that one.", "")


async def test_a_cut_off_answer_is_an_answer_even_if_it_ends_in_half_a_character(host, api, stream):
    host.script(Answer("Duck \ud83e", finish_reason="length"))
    answer = (await host.chat(api, stream=stream)).answer
    assert (answer.finish_reason, answer.message.content) == ("length", "Duck \ufffd")


@pytest.mark.parametrize(
    ("api", "reason"),
    [("responses", "content_filter"), ("chat_completions", "content_filter"), ("messages", "pause")],
)
async def test_other_endings_keep_their_names(host, api, reason):
    host.script(Answer("So far", finish_reason=reason))
    assert (await host.chat(api)).answer.finish_reason == reason


async def test_an_empty_refusal_is_none(host):
    host.script(completion(content="Yes", refusal=""))
    answer = (await host.chat("chat_completions")).answer
    assert (answer.finish_reason, answer.refusal) == ("stop", None)


async def test_thinking_parts_are_left_out_of_the_text(host):
    host.script(completion(content=[{"type": "thinking", "text": "Hm"}, {"type": "text", "text": "Yes"}]))
    assert (await host.chat("chat_completions")).answer.message.content == "Yes"


async def test_tokens_that_show_only_in_the_total_are_reasoning(host):
    host.script(completion({"prompt_tokens": 10, "completion_tokens": 5, "total_tokens": 40}, content="Hi"))
    assert (await host.chat("chat_completions")).measurement.usage == Usage(10, 30, 0, 0, 25)


@pytest.mark.parametrize("count", [-1, 10**30, "many", True, [], float("nan")], ids=str)
async def test_an_absurd_count_does_not_lose_the_answer(host, count):
    host.script(completion({"prompt_tokens": count, "completion_tokens": 5}, content="Hi"))
    reply = await host.chat("chat_completions")
    assert (reply.answer.message.content, reply.measurement.usage.input_tokens) == ("Hi", None)


async def test_anthropics_compaction_and_priced_extras_are_counted(host):
    counts = {"input_tokens": 20, "output_tokens": 5, "cache_creation_input_tokens": 100}
    extras = {
        "iterations": [
            {"type": "compaction", "input_tokens": 9000, "output_tokens": 80},
            {"type": "message", **counts},
        ],
        "cache_creation": {"ephemeral_1h_input_tokens": 60},
        "server_tool_use": {"web_search_requests": 2},
        "speed": "fast",
    }
    host.script(RawReply({"content": [], "stop_reason": "end_turn", "usage": counts | extras}))
    measurement = (await host.chat("messages")).measurement
    assert measurement.usage == Usage(9120, 85, 0, 100, 0)
    assert measurement.price_units == {"cache_write_1h_tokens": 60, "web_searches": 2}
    assert measurement.price_context == {"speed": "fast"}


async def test_openais_searches_and_service_tier_are_counted(host):
    output = [{"type": "web_search_call"}, {"type": "web_search_call"}, {"type": "file_search_call"}]
    host.script(RawReply({"status": "completed", "output": output, "service_tier": "flex"}))
    measurement = (await host.chat("responses")).measurement
    assert measurement.price_units == {"web_searches": 2, "storage_searches": 1}
    assert measurement.price_context == {"service_tier": "flex"}


async def test_embeddings_come_back_in_the_order_of_the_texts_whatever_their_encoding(host):
    packed = base64.b64encode(struct.pack("<2f", 3, 4)).decode()
    data = [{"index": 1, "embedding": packed}, {"index": 0, "embedding": [0.5, -1]}]
    host.script(RawReply({"data": data, "usage": {"prompt_tokens": 6}}))
    reply = await host.embed(["a", "b"])
    assert [struct.unpack("<2f", base64.b64decode(v)) for v in reply.answer.vectors] == [(0.5, -1), (3, 4)]
    assert reply.measurement.usage == Usage(6, 0, 0, 0, 0)


@pytest.mark.parametrize("data", [[], [{"embedding": "abc"}], [{"embedding": ["x"]}], [{}]], ids=str)
async def test_missing_or_broken_vectors_are_a_server_error(host, data):
    host.script(RawReply({"data": data}))
    with pytest.raises(ProviderError) as caught:
        await host.embed(["a"])
    assert caught.value.kind == "server"


@pytest.mark.parametrize(("api", "texts"), [("messages", ["a"]), ("responses", []), ("responses", ["a", ""])])
async def test_embeddings_that_cannot_succeed_are_refused_unsent(host, api, texts):
    with pytest.raises(InvalidRequest):
        await host.embed(texts, api=api)
    assert host.requests == []
