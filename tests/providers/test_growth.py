"""Ten times the input is about ten times the work. Work is counted, never timed."""

import json
import sys

import pytest

from stepmeter.core.messages import Message, ToolCall
from stepmeter.core.requests import ChatRequest, OutputSchema
from stepmeter.providers import lenient, schemas, tool_arguments, turns
from stepmeter.providers.reader import ReplyReader
from stepmeter.providers.validation import check_chat
from tests.providers.reading import TARGET


def lines_run(function, size):
    """How many lines of Python the function runs."""
    count = 0

    def trace(frame, event, argument):
        nonlocal count
        count += 1
        return trace

    earlier = sys.gettrace()
    sys.settrace(trace)
    try:
        function(size)
    finally:
        sys.settrace(earlier)
    return count


def answer(api, events, sent=None):
    reader = ReplyReader(api, TARGET)
    for event in events:
        reader.feed(f"data: {json.dumps(event)}\n\n".encode())
    return reader.reply(sent or {}).answer.message


def chat(deltas, sent=None):
    chunks = [{"choices": [{"delta": delta}]} for delta in deltas]
    return answer("chat_completions", [*chunks, {"choices": [{"finish_reason": "stop"}]}], sent)


def piece(arguments, **fields):
    return {"tool_calls": [{"index": 0, "function": {"name": "save", "arguments": arguments}, **fields}]}


def name_in_each_chunk(size, ids=lambda n: {} if n else {"id": "call"}):
    texts = ['{"code": "', *['if (a) { say(\\"}', '\\") }'] * size, '"}']
    [call] = chat(piece(text, **ids(n)) for n, text in enumerate(texts)).tool_calls
    assert call.arguments == {"code": 'if (a) { say("}") }' * size}


def new_id_in_each_chunk(size):
    name_in_each_chunk(size, lambda n: {"id": f"call-{n}"})


def whole_call_in_each_chunk(size):
    [call] = chat([piece('{"a": 1}', id="call"), *[piece('{"a": 1}')] * size]).tool_calls
    assert call.arguments == {"a": 1}


def many_calls(size):
    assert len(chat(piece("{}", id=f"call-{n}", index=n) for n in range(size)).tool_calls) == size


def reasoning_details(size):
    message = chat([{"reasoning_details": [{"type": "reasoning.text", "text": "hm "}]}] * size)
    assert message.native["parts"][0]["reasoning_details"][0]["text"] == "hm " * size


def many_output_items(size):
    items = [{"type": "function_call", "id": f"fc{n}", "call_id": f"c{n}", "name": "f"} for n in range(size)]
    events = [
        {"output_index": n, "item_id": item["id"], **event}
        for n, item in enumerate(items)
        for event in (
            {"type": "response.output_item.added", "item": item},
            {"type": "response.function_call_arguments.delta", "delta": f'{{"n": {n}}}'},
            {"type": "response.output_item.done", "item": item},
        )
    ]
    renamed = [item | {"id": f"other{n}"} for n, item in enumerate(items)]
    calls = answer("responses", [*events, {"type": "response.completed", "response": {"output": renamed}}])
    assert [call.arguments["n"] for call in calls.tool_calls] == list(range(size))


def many_citations(size):
    cite = {"type": "content_block_delta", "index": 0, "delta": {"citation": {"cited_text": "a"}}}
    message = answer("messages", [*[cite] * size, {"type": "message_stop"}])
    assert len(message.native["parts"][0]["citations"]) == size


def many_candidates(size):
    reader = ReplyReader("gemini", TARGET)
    for n in range(size):
        reader.feed(b'data: {"candidates": [{"index": %d, "finishReason": "STOP"}]}\n\n' % n)
    assert reader.is_whole


def chained(size):
    """Each definition refers twice to the next."""
    definitions = {f"D{size}": {"type": "string"}}
    for n in range(size):
        following = {"$ref": f"#/$defs/D{n + 1}"}
        properties = {"a": following, "b": following}
        definitions[f"D{n}"] = {"type": "object", "properties": properties, "required": ["a", "b"]}
    return definitions["D0"] | {"$defs": definitions}


def shared_references(size):
    assert schemas.anthropic_schema(chained(size)) is not None
    assert schemas.openai_schema(chained(size)) is None


class CountedId(str):
    """Its comparisons run a line of Python, so that they are counted."""

    __hash__ = str.__hash__

    def __eq__(self, other):
        return str.__eq__(self, other)


def results_in_reverse(size):
    calls = [ToolCall(CountedId(n), "f", {}) for n in range(size)]
    results = [Message.tool_result(call, "Done") for call in reversed(calls)]
    check_chat("compat", TARGET.config, ChatRequest([Message("assistant", tool_calls=calls), *results]), "m")


@pytest.mark.parametrize(
    "job",
    [
        name_in_each_chunk,
        new_id_in_each_chunk,
        whole_call_in_each_chunk,
        many_calls,
        many_output_items,
        many_citations,
        many_candidates,
        shared_references,
        results_in_reverse,
    ],
)
def test_ten_times_the_input_runs_ten_times_the_lines(job):
    job(20)  # Imports and caches are not part of the job.

    assert lines_run(job, 500) < 11 * lines_run(job, 50)


@pytest.mark.parametrize(
    ("job", "module", "function"),
    [
        (name_in_each_chunk, "stepmeter.providers.tool_arguments", "read_arguments"),
        (whole_call_in_each_chunk, "stepmeter.providers.tool_arguments", "read_arguments"),
        (reasoning_details, "stepmeter.providers.chat_completions", "as_text"),
    ],
)
def test_text_that_has_come_is_not_read_again_for_each_chunk(monkeypatch, job, module, function):
    real, lengths = getattr(sys.modules[module], function), []
    monkeypatch.setattr(
        f"{module}.{function}", lambda *args: lengths.append(len(args[0] or "")) or real(*args)
    )

    job(50)
    few = sum(lengths)
    job(500)

    assert 0 < sum(lengths) - few < 11 * few


def test_calls_without_ids_digest_the_request_once(monkeypatch):
    real, sizes = turns.digest, []
    monkeypatch.setattr(turns, "digest", lambda *parts: sizes.append(len(str(parts))) or real(*parts))

    message = chat((piece("{}", index=n) for n in range(100)), sent={"input": "x" * 100_000})

    assert len({call.id for call in message.tool_calls}) == 100
    assert sum(sizes) < 200_000


@pytest.mark.parametrize("width", [1, 2, 3, 7])
def test_arguments_are_whole_only_after_their_last_piece_wherever_they_are_cut(width):
    whole = {"a": ['}"]', "\\", {"b": '\\"{'}]}
    text, arguments, seen = json.dumps(whole), tool_arguments.StreamedArguments(), []
    for at in range(0, len(text), width):
        arguments.add(text[at : at + width])
        seen.append(arguments.so_far())

    assert seen == [None] * (len(seen) - 1) + [whole]


@pytest.mark.parametrize(
    "part", ["```json\n", "```json\nno\n```\n", "```\n[1,\n", '{"a": 0} ```\n', "</think>```\n```\n"]
)
def test_code_fences_are_read_once(monkeypatch, part):
    real, lengths = schemas.parsed, []
    monkeypatch.setattr(schemas, "parsed", lambda text: lengths.append(len(text)) or real(text))

    def read(size):
        lengths.clear()
        assert schemas.json_in(part * size + '{"a": 1}', OutputSchema("A", {"type": "object"})) == '{"a": 1}'

    (few_lines, few_characters), (lines, characters) = (
        (lines_run(read, size), sum(lengths)) for size in (100, 1000)
    )

    assert lines < 11 * few_lines
    assert 0 < characters < 11 * few_characters


def test_an_answer_is_found_after_many_fences_that_never_close():
    """The work inside a regular expression cannot be counted. One that looked ahead would time out here."""
    text = "```json\n" * 100_000 + '{"a": 1}'

    assert lenient.parsed(schemas.json_in(text, OutputSchema("A", {"type": "object"}))) == {"a": 1}
