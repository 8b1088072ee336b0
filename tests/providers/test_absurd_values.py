"""A value that Python cannot walk or read costs only itself: the rest of the reply is read and measured."""

import json

import pytest

from stepmeter.core.requests import OutputSchema
from stepmeter.integrations.replies import without_key
from stepmeter.providers.reader import ReplyReader, http_error
from stepmeter.providers.schemas import anthropic_schema, openai_format
from tests.providers.host import KEY
from tests.providers.reading import TARGET, read
from tests.providers.test_growth import chained

ABSURD = {
    **{f"{n} objects": '{"a":' * n + '"}"' + "}" * n for n in (600, 1000, 100_000)},
    "1000 lists": "[" * 1000 + "]" * 1000,
    "5000 digits": "9" * 5000,
}
absurd = pytest.mark.parametrize("value", ABSURD.values(), ids=ABSURD)
MESSAGES_CALL = '{"content": [{"type": "tool_use", "name": "f", "input": %s}], "stop_reason": "tool_use"}'
CHAT_CALL = (
    '{"choices": [{"finish_reason": "tool_calls",'
    ' "message": {"tool_calls": [{"id": "c", "function": {"name": "f", "arguments": %s}}]}}]}'
)


@absurd
@pytest.mark.parametrize("frame", ["{}", "data: {0}\n\ndata: {0}\n\n"])
def test_a_reply_with_an_absurd_field_is_an_answer(value, frame):
    usage = f'{{"odd": {value}, "prompt_tokens": 7, "completion_tokens": 3}}'
    choice = '{"message": {"content": "Hi"}, "finish_reason": "stop"}'
    reader = ReplyReader("chat_completions", TARGET)
    reader.feed(frame.format(f'{{"usage": {usage}, "choices": [{choice}]}}').encode())

    assert reader.reply({}).answer.message.content == "Hi"
    assert reader.outcome().usage.total_tokens == 10


@absurd
def test_absurd_arguments_are_no_arguments(value):
    call = {"id": "c", "function": {"name": "f", "arguments": f'{{"a": {value}}}' * 2}}
    reply = read("chat_completions", choices=[{"message": {"tool_calls": [call]}}]).reply({})

    assert [call.arguments for call in reply.answer.message.tool_calls] == [None]


@absurd
@pytest.mark.parametrize(
    ("api", "reply"),
    [
        ("messages", MESSAGES_CALL),
        ("chat_completions", CHAT_CALL),
        ("chat_completions", f"data: {CHAT_CALL.replace('message', 'delta')}\n\n"),
    ],
    ids=["messages", "chat", "chat stream"],
)
def test_absurd_arguments_that_come_as_an_object_are_not_passed_on_changed(value, api, reply):
    reader = ReplyReader(api, TARGET)
    reader.feed((reply % f'{{"a": {value}}}').encode())

    assert [call.arguments for call in reader.reply({}).answer.message.tool_calls] == [None]


@absurd
def test_an_error_with_an_absurd_field_keeps_its_words_and_loses_the_key(value):
    body = f'{{"error": {{"details": {value}, "message": "Slow down, {KEY}"}}}}'.encode()

    assert "Slow down" in http_error(TARGET, 429, {}, body).message
    assert json.loads(without_key(body, KEY))["error"]["message"] == "Slow down, [redacted]"


def test_a_stated_cost_with_millions_of_places_is_rounded():
    reader = read("chat_completions", choices=[{"message": {"content": "Hi"}}], usage={"cost": "1e-9999999"})

    assert reader.outcome().stated_cost == 0


def test_an_odd_modality_does_not_cost_geminis_answer():
    usage = {"promptTokenCount": 1, "promptTokensDetails": [{"modality": {}, "tokenCount": 1}]}

    outcome = read("gemini", candidates=[{"finishReason": "STOP"}], usageMetadata=usage).outcome()

    assert not isinstance(outcome, Exception)


@pytest.mark.parametrize("odd", [{"$defs": []}, {"properties": []}, {"pattern": 5}, {"anyOf": 5}])
def test_a_malformed_schema_is_left_for_the_provider_to_judge(odd):
    schema = {"type": "object", "properties": {}} | odd

    assert openai_format(OutputSchema("A", schema)) == {"name": "A", "schema": schema, "strict": False}
    assert anthropic_schema(schema) is None


def test_a_chain_of_a_thousand_references_is_sent_without_strict_mode():
    assert openai_format(OutputSchema("A", chained(1000)))["strict"] is False
