"""What a step asks in one way reaches each API in its own."""

import json

import pytest
from pydantic import TypeAdapter

from stepmeter.core.errors import InvalidRequest, ProviderError
from stepmeter.core.messages import Document, Message, Tool, ToolCall
from stepmeter.core.requests import NEEDS_NEWER_WORKER, ChatRequest, OutputSchema
from stepmeter.testing.provider import RawReply
from stepmeter.workflows.requests import chat_request, id_text
from tests.providers.host import sse
from tests.providers.sdk_types import fits_sdk

PDF = Document.from_bytes(b"%PDF-1.4 /Type /Pages /Type /Page /Type/Page", "bill.pdf")
LINK = Document("https://example.com/bill.pdf")
NOW = [Tool("now")]
CALL = ToolCall("toolu_01" + "x" * 50, "now", {})
TOOL_TURNS = [
    Message("user", "Hi"),
    Message("assistant", tool_calls=[CALL]),
    Message.tool_result(CALL, "Noon"),
]


async def test_a_pdf_reaches_every_api_from_a_user_or_a_tool(host, api):
    result = Message("tool", "Here", tool_call_id=CALL.id, documents=[PDF])
    await host.chat(api, [Message("user", documents=[PDF]), TOOL_TURNS[1], result])
    assert json.dumps(host.sent).count(PDF.url.partition(",")[2]) == 2
    assert fits_sdk(api, host.sent)


@pytest.mark.parametrize("api", ["responses", "messages"])
async def test_a_pdf_may_be_an_address(host, api):
    await host.chat(api, [Message("user", "Read", documents=[LINK])])
    assert f'url": "{LINK.url}"' in json.dumps(host.sent)
    assert fits_sdk(api, host.sent)


@pytest.mark.parametrize(
    ("choice", "sent"),
    [
        ("none", ["none", {"type": "none"}, "none"]),
        ("required", ["required", {"type": "any"}, "required"]),
        (
            "now",
            [
                {"type": "function", "name": "now"},
                {"type": "tool", "name": "now"},
                {"type": "function", "function": {"name": "now"}},
            ],
        ),
    ],
)
async def test_tool_choice(host, choice, sent):
    for api, expected in zip(("responses", "messages", "chat_completions"), sent, strict=True):
        await host.chat(api, tools=NOW, tool_choice=choice)
        assert (host.sent["tool_choice"], fits_sdk(api, host.sent)) == (expected, True)


async def test_a_temperature_of_zero_is_sent(host, api):
    await host.chat(api, temperature=0)
    assert host.sent["temperature"] == 0


LOW = {"output_config": {"effort": "low"}, "thinking": {"type": "adaptive"}}


@pytest.mark.parametrize(
    ("api", "model", "effort", "fields"),
    [
        ("responses", "m", "low", {"reasoning": {"effort": "low"}}),
        ("responses", "gpt-6-luna", "minimal", {"reasoning": {"effort": "low"}}),
        ("responses", "gpt-6.3-astra", "none", {"reasoning": {"effort": "low"}}),
        ("responses", "gpt-6-luna", None, {"reasoning": {"effort": "none"}, "temperature": 0}),
        ("chat_completions", "gpt-5.4", "low", {"reasoning_effort": "low", "max_completion_tokens": 99}),
        ("messages", "m", "minimal", LOW),
        ("messages", "claude-opus-5-5", "none", LOW),
        ("messages", "claude-haiku-5-5", "none", {"thinking": {"type": "disabled"}}),
        ("messages", "claude-sonnet-5-5", "none", {"thinking": {"type": "between_tools"}}),
    ],
)
async def test_a_model_gets_the_nearest_effort_that_it_has(host, api, model, effort, fields):
    target = host.target(api, model=model)
    await host.chat(target, reasoning_effort=effort, temperature=fields.get("temperature"), max_tokens=99)
    assert (host.sent | fields == host.sent, fits_sdk(api, host.sent)) == (True, True)


@pytest.mark.parametrize(
    ("api", "model", "marker", "count"),
    [
        ("messages", "claude-haiku-5-5", "cache_control", 2),
        ("responses", "gpt-6-luna", "prompt_cache_breakpoint", 2),
        ("chat_completions", "gpt-5.6-sol", "prompt_cache_breakpoint", 2),
        ("chat_completions", "anthropic/claude-haiku-5.5", "cache_control", 2),
        ("responses", "gpt-5.4", "cache", 0),
        ("chat_completions", "llama", "cache", 0),
    ],
)
async def test_the_system_prompt_and_the_last_message_are_marked_for_a_cache(host, api, model, marker, count):
    await host.chat(host.target(api, model=model), TOOL_TURNS, system="Handbook", cache=True)
    sent = json.dumps(host.sent)
    assert (sent.count(marker), sent.count("Handbook")) == (count, 1)
    assert "/" in model or fits_sdk(api, host.sent)


async def test_of_many_markers_the_first_and_the_last_three_are_sent(host):
    await host.chat("messages", [Message("user", str(number), cache=True) for number in range(7)])
    assert [
        block["text"] for block in host.sent["messages"][0]["content"] if "cache_control" in block
    ] == list("0456")


@pytest.mark.parametrize(
    ("api", "model", "arguments", "words"),
    [
        ("messages", "m", {"temperature": 1.5}, "0 to 1"),
        ("responses", "m", {"temperature": -1}, "0 to 2"),
        ("responses", "m", {"tools": NOW, "tool_choice": "later"}, "name of one"),
        ("messages", "claude-sonnet-5", {"temperature": 0}, "refuses a `temperature`"),
        ("messages", "claude-opus-5-5", {"tools": NOW, "tool_choice": "now"}, "refuses a `tool_choice`"),
        ("messages", "claude-haiku-5-5", {"temperature": 0}, "refuses a `temperature`"),
        ("messages", "claude-sonnet-5-5", {"tools": NOW, "tool_choice": "now"}, "refuses a `tool_choice`"),
        ("responses", "gpt-6.2-sol", {"temperature": 0}, "while it reasons"),
        ("responses", "gpt-6-luna", {"temperature": 0, "reasoning_effort": "low"}, "while it reasons"),
        (
            "responses",
            "m",
            {"tools": [Tool("t", "", {"type": "object", "properties": {"a": {}}}, True)]},
            "strict",
        ),
        ("messages", "claude-haiku-4-5", {"reasoning_effort": "low"}, "refuses a `reasoning_effort`"),
        ("chat_completions", "m", {"messages": [Message("user", documents=[LINK])]}, "cannot fetch"),
        ("responses", "m", {"messages": [Message("user", documents=[Document("bill.pdf")])]}, "from_bytes"),
        (
            "responses",
            "m",
            {"messages": [Message("user", documents=[Document.from_bytes(b"PK")])]},
            "of a PDF",
        ),
        ("responses", "m", {"messages": [Message("system", documents=[PDF])]}, "Only a user"),
    ],
)
async def test_what_the_host_would_refuse_is_refused_unsent(host, api, model, arguments, words):
    with pytest.raises(InvalidRequest, match=words):
        await host.chat(host.target(api, model=model), **arguments)
    assert host.requests == []


async def test_a_tiny_limit_is_raised_to_what_responses_takes(host):
    await host.chat("responses", max_tokens=1)
    assert host.sent["max_output_tokens"] == 16


async def test_an_answer_that_fills_the_limit_on_llama_cpp_was_cut_off(host):
    host.script(RawReply({"status": "completed", "output": [], "usage": {"output_tokens": 20}}))
    assert (await host.chat("responses", max_tokens=20)).answer.finish_reason == "length"


@pytest.mark.parametrize(
    ("provider", "model", "length"),
    [("mistral", "m", 9), ("groq", "Devstral-2", 9), ("openai", "m", 37), ("groq", "m", 58)],
)
async def test_another_providers_call_ids_are_made_to_fit(host, provider, model, length):
    await host.chat(
        host.target("chat_completions", provider=provider, model=model), [*TOOL_TURNS, Message("user", "So?")]
    )
    _, call, result, following, *_ = host.sent["messages"]
    assert (call["tool_calls"][0]["id"], len(result["tool_call_id"])) == (result["tool_call_id"], length)
    assert following["role"] == ("assistant" if length == 9 else "user")


async def test_an_id_that_an_earlier_turn_used_is_made_unique_for_anthropic(host):
    await host.chat("messages", TOOL_TURNS + TOOL_TURNS[1:])
    blocks = [turn["content"][0] for turn in host.sent["messages"][1:]]
    first, first_result, second, second_result = (each.get("id") or each["tool_use_id"] for each in blocks)
    assert first == first_result != second == second_result


async def test_deepseek_gets_reasoning_with_another_providers_call_and_one_system_message(host):
    target, output = host.target("chat_completions", provider="deepseek"), OutputSchema("Place", SCHEMA)
    await host.chat(target, [Message("system", "Be brief."), *TOOL_TURNS], output=output)
    system, user, call, _ = host.sent["messages"]
    assert (system["content"][:9], "JSON Schema" in system["content"]) == ("Be brief.", True)
    assert (user["role"], call["reasoning_content"]) == ("user", " ")


async def test_a_strict_tool_is_sent_closed_and_strict(host, api):
    tool = {"type": "function", "function": {"name": "find", "parameters": SCHEMA, "strict": True}}
    request = TypeAdapter(ChatRequest).validate_python(chat_request("Hi", None, [tool], {})[0])
    await host.chat(api, tools=request.tools)
    sent = json.dumps(host.sent["tools"])
    assert ('"strict": true' in sent, '"additionalProperties": false' in sent) == (True, True)
    assert fits_sdk(api, host.sent)


@pytest.mark.parametrize("api", ["responses", "messages"])
async def test_a_choice_at_the_root_of_a_tools_schema_moves_to_its_description(host, api):
    await host.chat(api, tools=[Tool("find", "", SCHEMA | {"anyOf": [{"required": ["city"]}]})])
    [tool] = host.sent["tools"]
    assert (tool.get("parameters") or tool["input_schema"], "anyOf" in tool["description"]) == (SCHEMA, True)


def test_a_providers_own_tool_is_not_taken_for_a_function():
    with pytest.raises(InvalidRequest, match="provider_options"):
        chat_request("Hi", None, [{"type": "web_search_20250305", "name": "web_search"}], {})


async def test_gemini_gets_a_placeholder_for_a_call_that_it_did_not_sign(host):
    await host.chat(host.target("chat_completions", provider="gemini", model="gemini-4-neon"), TOOL_TURNS)
    assert host.sent["messages"][1]["tool_calls"][0]["extra_content"]["google"]["thought_signature"]


@pytest.mark.parametrize(
    ("provider", "setting", "most"), [("openai", None, 2048), ("gemini", None, 100), ("gemini", 120, 120)]
)
async def test_more_texts_than_the_host_embeds_are_refused_unsent(host, provider, setting, most):
    where = {"provider": provider, "config": {"max_embedding_texts": setting}}
    with pytest.raises(InvalidRequest, match=f"at most {most:,}"):
        await host.embed(["a"] * (most + 1), 2, **where)
    assert len((await host.embed(["a"] * most, 2, **where)).answer.vectors) == most


async def test_vectors_of_another_size_than_was_asked_for_are_no_answer(host):
    host.script(RawReply({"data": [{"embedding": [0.5] * 384}]}))
    with pytest.raises(ProviderError, match="384 numbers, not 64") as caught:
        await host.embed(["a"], 64)
    assert not caught.value.retryable


@pytest.mark.parametrize(
    ("phases", "text"), [(["commentary", "final_answer"], "final_answer"), (["commentary"], "commentary")]
)
@pytest.mark.parametrize("is_announced", [True, False])
async def test_commentary_is_not_joined_to_the_answer(host, phases, text, is_announced):
    items = [{"type": "message", "phase": p, "content": [{"type": "output_text", "text": p}]} for p in phases]
    events = []
    for item in items:
        events.append({"type": "response.output_item.added", "item": item if is_announced else {}})
        events.append({"type": "response.output_text.delta", "delta": item["phase"]})
    host.script(
        RawReply({"output": items}),
        sse(*events, {"type": "response.completed", "response": {"output": items}}),
    )
    whole, streamed = await host.chat("responses"), await host.chat("responses", stream=True)
    assert (whole.answer.message.content, streamed.answer.message.content) == (text, text)
    assert host.deltas == ([text] if is_announced else phases)
    await host.chat("responses", [Message("user", "Hi"), streamed.answer.message, Message("user", "So?")])
    assert host.sent["input"][1:-1] == items


def test_a_step_that_uses_nothing_new_keeps_its_json():
    unused = {"temperature": None, "cache": False, "documents": []}
    assert chat_request("Hi", None, (), unused)[0] == {
        "messages": [{"role": "user", "content": "Hi", "images": []}]
    }
    [message] = chat_request([Message("user", "Hi")], None, (), {})[0]["messages"]
    assert list(message) == ["role", "content", "images", "tool_calls", "tool_call_id", "is_error", "native"]
    assert list(chat_request("Hi", None, NOW, {})[0]["tools"][0]) == ["name", "description", "parameters"]


@pytest.mark.parametrize(
    ("prompt", "options"),
    [
        ("Hi", {"temperature": 0}),
        ("Hi", {"tool_choice": "auto"}),
        ("Hi", {"reasoning_effort": "low"}),
        ("Hi", {"cache": True}),
        ("Hi", {"documents": [PDF]}),
        ([Message("user", documents=[PDF])], {}),
        ([{"role": "user", "content": "Hi", "cache": True}], {}),
    ],
)
def test_the_option_that_the_last_release_added_is_read_and_names_the_step_but_is_not_sent(prompt, options):
    request, _ = chat_request(prompt, None, (), {**options, "provider_options": {"openai": {"seed": 1}}})
    released = request | {"provider_options": {"openai": {"seed": 1}, NEEDS_NEWER_WORKER: {}}}

    assert request["provider_options"] == {"openai": {"seed": 1}}
    assert json.loads(id_text(request)) == released
    assert TypeAdapter(ChatRequest).validate_python(released).provider_options == {"openai": {"seed": 1}}


SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}}


@pytest.mark.parametrize(
    "tool",
    [
        {"type": "function", "function": {"name": "find", "description": None, "parameters": SCHEMA}},
        {"type": "function", "name": "find", "parameters": SCHEMA, "strict": False},
        {"name": "find", "input_schema": SCHEMA},
    ],
)
def test_a_tool_and_its_choice_may_be_written_as_the_sdks_write_them(tool):
    request = TypeAdapter(ChatRequest).validate_python(
        chat_request("Hi", None, [tool], {"tool_choice": tool})[0]
    )
    assert (request.tools, request.tool_choice) == ([Tool("find", "", SCHEMA)], "find")
