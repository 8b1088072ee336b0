"""An SDK hands its caller replies that a step refuses. Those were answered, unless the provider says not."""

import json

import pytest

from stepmeter.core.errors import ProviderError
from stepmeter.core.requests import Usage
from stepmeter.providers.reader import ReplyReader
from tests.providers.host import chunk
from tests.providers.reading import TARGET, read

USAGE = {"input_tokens": 8, "output_tokens": 2}
TEXT = [{"type": "text", "text": "Hi"}]
OUTPUT = [{"type": "message", "content": [{"type": "output_text", "text": "Hi"}]}]
CALL = {"function": {"name": "now", "arguments": '{"zone": '}}
FIRST_WORDS = {
    "chat_completions": chunk(content="x" * 30),
    "responses": {"type": "response.output_text.delta", "delta": "x" * 30},
    "messages": {
        "type": "content_block_delta",
        "index": 0,
        "delta": {"type": "text_delta", "text": "x" * 30},
    },
}


def choice(reason, **message):
    return {"message": {"role": "assistant", **message}, "finish_reason": reason}


@pytest.mark.parametrize(
    ("api", "body"),
    [
        ("chat_completions", {"choices": [choice("something_new", content="Hi")]}),
        ("chat_completions", {"choices": [choice("OTHER", tool_calls=[CALL])]}),
        ("chat_completions", {"choices": [choice("tool_calls", function_call=CALL["function"])]}),
        ("chat_completions", {"choices": [choice("something_new", audio={"data": "AAAA"})]}),
        ("chat_completions", {"choices": [choice("error"), choice("stop", content="Hi")]}),
        ("messages", {"content": TEXT, "stop_reason": "something_new"}),
        ("messages", {"content": [{"type": "tool_use", "name": "now"}], "stop_reason": "something_new"}),
        ("responses", {"output": OUTPUT, "status": "something_new"}),
        ("responses", {"output": OUTPUT, "status": "incomplete", "incomplete_details": {"reason": "new"}}),
        ("embeddings", {"data": [{"embedding": [0.5]}, {"embedding": [0.5, 0.5]}]}),
        ("embeddings", {"data": [{"embedding": [[0.5], [0.5]]}]}),
        ("embeddings", {"data": [{"embedding": "AAAA"}]}),
    ],
)
def test_content_that_a_step_refuses_has_answered_an_sdks_caller(api, body):
    reader = read(api, usage=USAGE, **body)
    assert reader.outcome().usage.input_tokens == 8
    assert isinstance(reader.reply({}), ProviderError)


@pytest.mark.parametrize(
    "answer", [choice("tool_calls", tool_calls=[CALL]), choice("content_filter"), choice("stop", content="")]
)
def test_broken_arguments_and_empty_answers_are_answers_either_way(answer):
    reader = read("chat_completions", usage=USAGE, choices=[answer])
    assert reader.outcome() == reader.reply({}).measurement


@pytest.mark.parametrize(
    ("api", "body"),
    [
        *(
            ("chat_completions", {"choices": [choice(reason, content="Hi")]})
            for reason in ("error", "abort", "timeout", "insufficient_system_resource", "x: MALFORMED_CALL")
        ),
        ("chat_completions", {"choices": [choice("stop", content="Hi") | {"native_finish_reason": "error"}]}),
        ("chat_completions", {"choices": [choice("stop", content="Hi") | {"error": {"code": 502}}]}),
        ("chat_completions", {"choices": [choice("something_new", content="")]}),
        ("chat_completions", {"choices": [choice("tool_calls")]}),
        ("messages", {"content": TEXT, "error": {"type": "overloaded_error"}}),
        ("messages", {"content": [], "stop_reason": "something_new"}),
        ("responses", {"output": OUTPUT, "status": "failed"}),
        ("responses", {"output": OUTPUT, "status": "cancelled"}),
        ("responses", {"output": [], "status": "queued"}),
        ("embeddings", {"data": []}),
    ],
)
def test_a_reply_that_reports_a_failure_or_holds_nothing_is_no_answer(api, body):
    assert isinstance(read(api, usage=USAGE, **body).outcome(), ProviderError)


@pytest.mark.parametrize("end", [b"", b"data: [DONE]\n\n", b'data: {"half an ev'])
def test_a_stream_that_closes_cleanly_without_an_ending_is_estimated(api, end):
    reader = read(api, FIRST_WORDS[api])
    reader.feed(end)
    outcome = reader.outcome(lambda: Usage(50, 4096))
    assert (outcome.usage, outcome.is_estimated) == (Usage(50, 10), True)
    assert reader.reply({}).kind == "connection"


@pytest.mark.parametrize("delta", [{"content": "Hi"}, {"audio": {"transcript": "Hi"}}])
def test_a_stream_with_an_unknown_ending_has_its_own_counts(delta):
    outcome = read("chat_completions", chunk(**delta), chunk("something_new"), {"usage": USAGE}).outcome()
    assert (outcome.usage.total_tokens, outcome.is_estimated) == (10, False)


def test_a_stream_that_reports_a_failure_after_its_first_words_is_no_answer(api):
    failure = {"type": "error", "error": {"type": "overloaded_error"}}
    assert read(api, FIRST_WORDS[api], failure).outcome().kind == "server"


@pytest.mark.parametrize("size", [1, 5000])
@pytest.mark.parametrize(
    ("before", "newline"),
    [("", "\r"), ("ping\n\n", "\n"), ("x-id: 7\r\n", "\r\n"), ("\n" * 2000, "\n")],
    ids=["carriage returns", "a word first", "an unknown field first", "blank lines first"],
)
def test_a_stream_in_any_form_that_the_sdks_read_is_an_answer(api, before, newline, size):
    stream = f"{before}data: {json.dumps(FIRST_WORDS[api])}{newline}{newline}".encode()
    reader = ReplyReader(api, TARGET)

    texts = [text for at in range(0, len(stream), size) for text in reader.feed(stream[at : at + size])]

    assert (texts, reader.outcome(lambda: Usage(50, 4096)).usage) == (["x" * 30], Usage(50, 10))


@pytest.mark.parametrize(
    ("ending", "is_answer"),
    [
        ({"status": "something_new"}, True),
        ({"status": "incomplete", "incomplete_details": {"reason": "new"}}, True),
        ({"status": "failed"}, False),
    ],
)
def test_a_response_whose_words_came_only_as_deltas_is_an_answer_unless_it_failed(ending, is_answer):
    last = {"type": "response.done", "response": {"output": [], "usage": USAGE, **ending}}

    outcome = read("responses", FIRST_WORDS["responses"], last).outcome()

    assert (outcome.usage.total_tokens, isinstance(outcome, ProviderError)) == (10, not is_answer)
