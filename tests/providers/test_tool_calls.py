from dataclasses import replace

import pytest
from temporalio.converter import default

from stepmeter.core.messages import Message, ToolCall
from stepmeter.testing.provider import Answer, RawReply
from tests.providers.host import chunk, sse
from tests.providers.sdk_types import fits_sdk

CALLS = [ToolCall("call_a", "find", {"city": "São Paulo", "days": [1, 2.5]}), ToolCall("call_b", "now", {})]
THINKING = Answer("Let me look.", thinking="Two lookups will do.", tool_calls=CALLS)


def continued(message):
    """The next turn's conversation, after the message has been through Temporal's history."""
    converter = default().payload_converter
    [message] = converter.from_payloads(converter.to_payloads([message]), [Message])
    return [Message("user", "Hello"), message, *(Message.tool_result(c, "Done") for c in message.tool_calls)]


async def test_tool_calls_are_read(host, api, stream):
    host.script(THINKING)
    answer = (await host.chat(api, stream=stream)).answer
    assert (answer.message.tool_calls, answer.finish_reason) == (CALLS, "tool_calls")


async def test_thinking_goes_back_to_the_provider(host, api, stream):
    host.script(THINKING)
    await host.chat(api, continued((await host.chat(api, stream=stream)).answer.message))
    assert "Two lookups will do." in str(host.sent)
    assert str(host.sent).count("Let me look.") == 1
    if api == "chat_completions":
        # A field of compatible hosts, which OpenAI's types do not have.
        del host.sent["messages"][1]["reasoning_content"]
    assert fits_sdk(api, host.sent)


async def test_anthropics_blocks_go_back_intact(host):
    blocks = [
        {"type": "thinking", "thinking": "", "signature": "c2ln"},
        {"type": "redacted_thinking", "data": "b3BhcXVl"},
        {"type": "text", "text": "First 🦆, "},
        {"type": "thinking", "thinking": "And then?", "signature": "bW9yZQ=="},
        {"type": "text", "text": "then geese."},
        {"type": "tool_use", "id": "toolu_1", "name": "find", "input": {"bird": "goose"}},
    ]
    host.script(RawReply({"content": blocks, "stop_reason": "tool_use"}))
    message = (await host.chat("messages")).answer.message
    await host.chat("messages", continued(message))
    assert host.sent["messages"][1] == {"role": "assistant", "content": blocks}
    assert "geese" not in str(message.native)


async def test_openais_items_go_back_intact_as_each_was_when_done(host):
    text = {"type": "output_text", "text": "Looking.", "annotations": []}
    items = [
        {"type": "reasoning", "id": "rs_1", "summary": [], "encrypted_content": "whole"},
        {"type": "message", "id": "msg_1", "role": "assistant", "phase": "commentary", "content": [text]},
        {"type": "function_call", "id": "fc_1", "call_id": "call_1", "name": "now", "arguments": "{ }"},
    ]
    done = [{"type": "response.output_item.done", "output_index": n, "item": i} for n, i in enumerate(items)]
    last = {"output": [items[0] | {"encrypted_content": None}, *items[1:]]}
    host.script(sse(*done, {"type": "response.completed", "response": last}))
    await host.chat("responses", continued((await host.chat("responses", stream=True)).answer.message))
    assert host.sent["input"][1:4] == items


async def test_doubled_arguments_go_back_as_json(host):
    call = {"type": "function_call", "call_id": "a", "name": "find", "arguments": '{}{"city": "Rome"}'}
    host.script(RawReply({"output": [{"type": "reasoning", "encrypted_content": "e"}, call]}))
    await host.chat("responses", continued((await host.chat("responses")).answer.message))
    assert host.sent["input"][2] == call | {"arguments": '{"city": "Rome"}'}


async def test_geminis_parallel_calls_get_ids_and_keep_their_signatures(host):
    signature = {"google": {"thought_signature": "c2ln"}}
    piece = {"index": 0, "id": "", "function": {"name": "now", "arguments": "{}"}}
    host.script(
        sse(chunk(tool_calls=[piece | {"extra_content": signature}]), chunk("stop", tool_calls=[piece]))
    )
    answer = (await host.chat("chat_completions", stream=True)).answer
    assert answer.finish_reason == "tool_calls"
    assert len({call.id for call in answer.message.tool_calls} - {""}) == 2
    await host.chat("chat_completions", continued(answer.message))
    assert [call.get("extra_content") for call in host.sent["messages"][1]["tool_calls"]] == [signature, None]


@pytest.mark.parametrize(
    ("first", "second"),
    [("messages", "responses"), ("responses", "chat_completions"), ("chat_completions", "messages")],
)
async def test_another_provider_gets_the_turn_without_its_thinking(host, first, second):
    host.script(THINKING)
    await host.chat(second, continued((await host.chat(first)).answer.message))
    assert "Two lookups" not in str(host.sent)
    assert "Let me look." in str(host.sent)
    assert fits_sdk(second, host.sent)


async def test_an_edited_turn_is_sent_as_edited(host, api):
    host.script(THINKING)
    message = (await host.chat(api)).answer.message
    await host.chat(api, continued(replace(message, content="Edited.")))
    assert "Edited." in str(host.sent)
    assert "Two lookups" not in str(host.sent)


async def test_arguments_cut_off_by_the_limit_are_none(host, api, stream):
    calls = [CALLS[0], ToolCall("call_b", "find", None)]
    host.script(Answer(tool_calls=calls, finish_reason="length"))
    answer = (await host.chat(api, stream=stream)).answer
    assert (answer.message.tool_calls, answer.finish_reason) == (calls, "length")


async def test_an_id_that_anthropic_would_refuse_is_replaced_in_call_and_result(host):
    await host.chat("messages", continued(Message("assistant", tool_calls=[ToolCall("fn.now:0", "now", {})])))
    _, call, result = (turn["content"][0] for turn in host.sent["messages"])
    assert call["id"] == result["tool_use_id"]
    assert call["id"].isidentifier()
