import json

import pytest
from pydantic import BaseModel

from stepmeter.core.errors import InvalidRequest
from stepmeter.core.messages import Image, Message, Tool, ToolCall
from stepmeter.core.requests import OutputSchema
from tests.providers.host import PROVIDERS
from tests.providers.sdk_types import fits_sdk


class Order(BaseModel):
    """Finds an order."""

    number: int


CALL = ToolCall("call_1", "find_order", {"number": 7})
PHOTO, LINK = Image.from_bytes(b"png", "image/png"), Image("https://example.com/box.jpg")
EVERYTHING = {
    "messages": [
        Message("system", "Be kind."),
        Message("user", "Where is it?", images=[PHOTO, LINK]),
        Message("assistant", "Looking.", tool_calls=[CALL, ToolCall("call_2", "find_order", None)]),
        Message("tool", "Shipped", images=[PHOTO], tool_call_id="call_1"),
        Message("tool", "", tool_call_id="call_2", is_error=True),
        Message("assistant", "It has shipped."),
        Message("user", "Thanks"),
    ],
    "system": "Be brief.",
    "max_tokens": 200,
    "output": OutputSchema("Order", Order.model_json_schema()),
    "tools": [Tool.from_model("find_order", Order), Tool("now")],
}


@pytest.mark.parametrize("arguments", [{}, EVERYTHING], ids=["plain", "everything"])
async def test_a_request_fits_the_sdks_parameter_types(host, api, stream, arguments):
    await host.chat(api, stream=stream, **arguments)
    assert fits_sdk(api, host.sent)
    assert host.requests[0].stream is stream


async def test_an_embeddings_request_fits_the_sdks_parameter_type(host):
    await host.embed(["a", "b"], 8)
    assert host.sent == {
        "model": "some-model",
        "input": ["a", "b"],
        "dimensions": 8,
        "encoding_format": "base64",
    }
    assert fits_sdk("embeddings", host.sent)
    assert not fits_sdk("embeddings", host.sent | {"encoding_format": "hex"})


@pytest.mark.parametrize(
    ("right", "wrong"),
    [
        ('"model"', '"engine"'),
        ("200", '"200"'),
        ('"role": "user"', '"role": "human"'),
        ('"name": "now"', '"name": "now", "colour": 1'),
        ('"name": "now", ', ""),
        ('"type": "json_schema"', '"type": "schema"'),
    ],
)
async def test_the_type_check_refuses_a_spoiled_request(host, api, right, wrong):
    await host.chat(api, **EVERYTHING)
    assert not fits_sdk(api, json.loads(json.dumps(host.sent).replace(right, wrong)))


async def test_a_conversation_on_responses(host):
    await host.chat("responses", **EVERYTHING)
    photo, link = ({"type": "input_image", "image_url": i.url, "detail": "auto"} for i in (PHOTO, LINK))
    shipped = [{"type": "input_text", "text": "Shipped"}, photo]
    assert host.sent["input"] == [
        {"role": "system", "content": "Be kind."},
        {"role": "user", "content": [{"type": "input_text", "text": "Where is it?"}, photo, link]},
        {"type": "message", "role": "assistant", "content": "Looking."},
        {"type": "function_call", "call_id": "call_1", "name": "find_order", "arguments": '{"number": 7}'},
        {"type": "function_call", "call_id": "call_2", "name": "find_order", "arguments": "{}"},
        {"type": "function_call_output", "call_id": "call_1", "output": shipped},
        {"type": "function_call_output", "call_id": "call_2", "output": "Error: "},
        {"type": "message", "role": "assistant", "content": "It has shipped."},
        {"role": "user", "content": "Thanks"},
    ]
    assert (host.sent["instructions"], host.sent["max_output_tokens"]) == ("Be brief.", 200)
    assert host.sent["store"] is False


async def test_a_conversation_on_messages(host):
    await host.chat("messages", **EVERYTHING)
    turns = host.sent["messages"]
    assert [(turn["role"], [block["type"] for block in turn["content"]]) for turn in turns] == [
        ("user", ["image", "image", "text"]),
        ("assistant", ["text", "tool_use", "tool_use"]),
        ("user", ["tool_result", "tool_result"]),
        ("assistant", ["text"]),
        ("user", ["text"]),
    ]
    assert [block["source"] for block in turns[0]["content"][:2]] == [
        {"type": "base64", "media_type": "image/png", "data": "cG5n"},
        {"type": "url", "url": LINK.url},
    ]
    results = [(b["tool_use_id"], b["is_error"], b["content"][-1]["text"]) for b in turns[2]["content"]]
    assert results == [("call_1", False, "Shipped"), ("call_2", True, "Error")]
    assert (host.sent["system"], host.sent["max_tokens"]) == ("Be brief.\n\nBe kind.", 200)


async def test_a_conversation_on_chat_completions(host):
    await host.chat("chat_completions", **EVERYTHING)
    turns = host.sent["messages"]
    roles = ["system", "system", "user", "assistant", "tool", "tool", "user", "assistant", "user"]
    assert [turn["role"] for turn in turns] == roles
    assert [turn["content"] for turn in turns[:2]] == ["Be brief.", "Be kind."]
    assert [part["image_url"]["url"] for part in turns[2]["content"][1:]] == [PHOTO.url, LINK.url]
    assert turns[3]["tool_calls"][0]["function"] == {"name": "find_order", "arguments": '{"number": 7}'}
    assert turns[4] == {"role": "tool", "tool_call_id": "call_1", "content": "Shipped"}
    assert turns[6]["content"] == [{"type": "image_url", "image_url": {"url": PHOTO.url}}]


@pytest.mark.parametrize(
    ("provider", "setting", "field"),
    [
        ("openai", None, "max_completion_tokens"),
        ("groq", None, "max_tokens"),
        ("azure", "max_completion_tokens", "max_completion_tokens"),
    ],
)
async def test_chat_completions_names_the_limit_as_the_host_does(host, provider, setting, field):
    target = host.target("chat_completions", provider=provider, config={"max_tokens_field": setting})
    await host.chat(target, max_tokens=9)
    assert {name: value for name, value in host.sent.items() if name.startswith("max_")} == {field: 9}


async def test_anthropics_default_limit_leaves_room_beyond_the_thinking_budget(host):
    thinking = {"type": "enabled", "budget_tokens": 30_000}
    await host.chat("messages", provider_options={"anthropic": {"thinking": thinking}})
    assert host.sent["max_tokens"] == 34_096


async def test_only_the_called_providers_options_are_sent(host, api):
    options = {PROVIDERS[api].upper(): {"temperature": 0.5}, "other": {"seed": 1}}
    await host.chat(api, provider_options=options)
    assert host.sent["temperature"] == 0.5
    assert "seed" not in host.sent


async def test_options_add_to_the_tools_the_format_and_the_system_prompt(host):
    cached = {"type": "text", "text": "Handbook", "cache_control": {"type": "ephemeral"}}
    search = {"type": "web_search_20250305", "name": "web_search"}
    options = {"output_config": {"effort": "low"}, "tools": [search], "system": [cached]}
    await host.chat("messages", **EVERYTHING, provider_options={"anthropic": options})
    assert [tool["name"] for tool in host.sent["tools"]] == ["find_order", "now", "web_search"]
    assert host.sent["output_config"].keys() == {"format", "effort"}
    assert host.sent["system"] == [cached, {"type": "text", "text": "Be brief.\n\nBe kind."}]
    assert fits_sdk("messages", host.sent)


@pytest.mark.parametrize(
    "options",
    [
        {"model": "dearer"},
        {"n": 5},
        {"stream": True},
        {"background": True},
        {"previous_response_id": "resp_1"},
        {"extra_headers": {}},
        {"max_output_tokens": 5},
        {"text": {"format": {"type": "text"}}},
        {"tools": None},
        {"temperature": float("nan")},
        "fast",
    ],
    ids=str,
)
async def test_an_option_that_goes_around_the_step_is_refused_unsent(host, options):
    with pytest.raises(InvalidRequest, match="provider_options"):
        await host.chat("responses", **EVERYTHING, provider_options={"openai": options})
    assert host.requests == []


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"messages": " \n"}, "prompt is empty"),
        ({"messages": [Message("system", "Be kind.")]}, "prompt is empty"),
        ({"max_tokens": 0}, "max_tokens"),
        ({"messages": [Message("human", "Hi")]}, "role"),
        ({"messages": [Message("user", images=[Image("box.png")])]}, "Image.from_bytes"),
        ({"messages": [Message("assistant", tool_calls=[CALL]), Message("user", "Hi")]}, "has no result"),
        ({"messages": [Message.tool_result(CALL, "Shipped")]}, "no open tool call"),
        ({"tools": [Tool("now"), Tool("now")]}, "Two tools"),
        ({"tools": [Tool("find order")]}, "tool name"),
        ({"tools": [Tool("now", parameters={"type": "string"})]}, "of type"),
        ({"tools": [Tool("now", parameters={"type": "object", "default": float("inf")})]}, "JSON values"),
    ],
)
async def test_a_request_that_cannot_succeed_is_refused_unsent(host, arguments, words):
    with pytest.raises(InvalidRequest, match=words):
        await host.chat("responses", **arguments)
    assert host.requests == []


async def test_odd_characters_reach_the_provider(host, api):
    await host.chat(api, "nul \0 emoji 🦆 half \ud83e")
    assert host.requests[0].prompt == "nul \0 emoji 🦆 half \ufffd"


async def test_a_base_url_may_end_in_a_slash(host):
    await host.chat(host.target("responses", config={"base_url": f"{host.stand_in.url}/v1/"}))
    assert host.requests[0].path == "/v1/responses"
