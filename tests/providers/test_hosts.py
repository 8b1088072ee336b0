"""Replies in other hosts' words. They are model-written after bug reports and the hosts' docs."""

import json
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from stepmeter.core.errors import ProviderError
from stepmeter.core.requests import Usage
from stepmeter.providers.prices import estimate_cost
from stepmeter.providers.reader import ReplyReader, http_error
from stepmeter.providers.target import Target
from stepmeter.settings import Settings
from stepmeter.settings.providers import Provider
from tests.providers.host import KEY, chunk, sse

TARGET = Target("compat", Provider(base_url="http://127.0.0.1:9"), "some-model", "CUSTOM", KEY)
AT = datetime(2026, 12, 21, 12, tzinfo=UTC)


def read(api, *events, **body):
    reader = ReplyReader(api, TARGET)
    reader.feed((sse(*events).body if events else json.dumps(body)).encode())
    return reader


def refused(status, message, headers=None, **fields):
    return http_error(
        TARGET, status, headers or {}, json.dumps({"error": {"message": message, **fields}}).encode()
    )


def ending(reader):
    outcome = reader.outcome()
    return outcome.kind if isinstance(outcome, ProviderError) else reader.chat_reply().answer.finish_reason


ENDINGS = {
    "stop": [
        "STOP",
        "eos",
        "eos_token",
        "end",
        "end_turn",
        "COMPLETE",
        "stop_sequence",
        "<|eot_id|>",
        "endTurn",
    ],
    "length": ["MAX_TOKENS", "model_length", "model_context_window_exceeded", "repetition", "ERROR_LIMIT"],
    "content_filter": [
        "sensitive",
        "RECITATION",
        "content_filter: OTHER",
        "guardrail_intervened",
        "content-filter",
    ],
    "server": [
        *("network_error", "abort", "cancelled", "error", "timeout", "OTHER", "something_new"),
        *("function_call_filter: MALFORMED_FUNCTION_CALL", "schema_enforcement_failed"),
    ],
}


@pytest.mark.parametrize(("name", "meaning"), [(name, key) for key in ENDINGS for name in ENDINGS[key]])
def test_only_a_known_ending_makes_an_answer(name, meaning):
    readers = [
        read("chat_completions", choices=[{"message": {"content": "Hi"}, "finish_reason": name}]),
        read("chat_completions", chunk("null", content="Hi"), chunk("eos"), chunk(name), chunk("stop")),
        read("messages", content=[], stop_reason=name),
        read("messages", {"type": "message_delta", "delta": {"stop_reason": name}}),
    ]
    assert list(map(ending, readers)) == [meaning] * 4


@pytest.mark.parametrize(
    ("own", "meaning"), [("MALFORMED_FUNCTION_CALL", "server"), ("MAX_TOKENS", "length"), ("new", "stop")]
)
def test_the_upstream_hosts_ending_corrects_a_routers_stop(own, meaning):
    assert (
        ending(read("chat_completions", choices=[{"finish_reason": "stop", "native_finish_reason": own}]))
        == meaning
    )


@pytest.mark.parametrize(
    ("body", "meaning"),
    [
        ({"status": "expired"}, "server"),
        ({"status": "incomplete"}, "length"),
        ({"status": "completed", "incomplete_details": {"reason": "max_output_tokens"}}, "length"),
        ({"status": "incomplete", "incomplete_details": {"reason": "network_error"}}, "server"),
        ({"status": "completed", "output": [{"type": "message", "status": "incomplete"}]}, "length"),
    ],
)
def test_a_responses_status_is_an_ending(body, meaning):
    assert ending(read("responses", **{"output": []} | body)) == meaning


def test_a_stream_that_names_no_reason_is_whole_if_it_is_counted_and_done():
    events = chunk(content="Hi"), {"usage": {"prompt_tokens": 3, "completion_tokens": 1}}
    assert ending(read("chat_completions", *events, "[DONE]")) == "stop"
    assert ending(read("chat_completions", *events)) == "connection"
    running = events[0] | events[1]
    assert ending(read("chat_completions", running, running, "[DONE]")) == "connection"


def test_an_ending_with_tool_calls_that_holds_none_is_no_answer():
    assert ending(read("chat_completions", chunk("tool_calls"))) == "server"


CAUSES = {
    "out_of_money": [
        (400, "You have reached your specified workspace API usage limits."),
        (429, "This request would exceed your account's monthly spend limit."),
        (429, "You have reached your weekly usage limit"),
        (403, "Key limit exceeded (total limit)."),
        (403, "Your team has either used all available credits or reached its monthly spending limit."),
        (429, "Your account is suspended due to insufficient balance"),
        (400, "Budget has been exceeded! Current cost: 11, Max budget: 10"),
        (429, "Your billing account has exceeded its monthly spending cap"),
        (400, "Access denied, please make sure your account is in good standing."),
        (403, "Your subscription payment is past due."),
        (403, "Sorry, your account balance is insufficient"),
        (429, "Weekly/Monthly Limit Exhausted."),
        (400, "Insufficient USD or Diem balance"),
    ],
    "rate_limit": [
        (429, "You exceeded your current quota, please check your plan and billing details."),
        (429, "Rate limit reached. Upgrade at https://console.groq.com/settings/billing"),
        (429, "insufficient_quota: Allocated quota exceeded, please increase your quota limit."),
        (429, "Too many tokens, please wait before trying again."),
        (
            429,
            "This request would exceed your rate limit of 30,000 input tokens per minute.",
        ),
    ],
    "context_length": [
        (400, "Input is too long for requested model."),
        (400, "Please reduce the length of the messages or completion."),
        (400, "Your request exceeded model token limit: 8192"),
        (400, "prompt token count of 9000 exceeds the limit of 8192"),
        (400, "Range of input length should be [1, 30720]"),
        (400, "Prompt exceeds max length"),
        (422, "`inputs` tokens + `max_new_tokens` must be <= 4097"),
        (500, "input (702 tokens) is too large to process"),
        (500, "the input length exceeds the context length"),
        (429, "Request too large for m on tokens per min (TPM): Limit 30000, Requested 40000."),
        (413, "Request too large for model m. Need more tokens? See settings/billing"),
        (400, "tokens in request more than max tokens allowed"),
        (400, "total tokens exceeds the model's max of 4096"),
        (503, "litellm.ContextWindowExceededError"),
    ],
    "bad_request": [
        (403, "m requires moderation and your input was flagged for harassment"),
        (403, "Content violates usage guidelines."),
        (403, "<!DOCTYPE html><title>Attention required</title>"),
        (500, "image input is not supported - hint: provide the mmproj"),
        (400, "Invalid 'input[3].call_id': string too long."),
        (400, "The input image is too large."),
        (501, "This server does not support embeddings."),
        (422, "Extra inputs are not permitted, input: 'why is my credit balance low? invalid api key'"),
        (400, "Invalid schema for 'Account': 'credit_limit' and 'billing_error' must be required"),
        (400, "tool call validation failed: 'set_spending_limit' is not in request.tools"),
        (400, "max_tokens: 99999 exceeds the 4096 tokens that this model writes"),
        (403, "Provider returned error"),
        (403, "Country, region, or territory not supported"),
        (502, "Unknown parameter: 'seed'."),
    ],
    "not_found": [
        (403, "Project `p` does not have access to model `m`"),
        (400, "acme/m is not a valid model ID"),
        (400, "The provided model identifier is invalid."),
        (403, "This model is not available in your region."),
    ],
    "auth": [
        (400, "This organization has been disabled."),
        (403, "Your API key was reported as leaked."),
        (429, "Your access was terminated."),
        (403, "Your account has been suspended for a policy violation."),
    ],
    "server": [(400, "tool_use_failed"), (498, "Flex capacity exceeded"), (500, "context deadline exceeded")],
}


@pytest.mark.parametrize(
    ("status", "message", "kind"), [(*case, key) for key in CAUSES for case in CAUSES[key]]
)
def test_the_hosts_words_decide_the_kind(status, message, kind):
    error = refused(status, message)
    assert (error.kind, error.retryable) == (kind, kind in ("rate_limit", "server"))


@pytest.mark.parametrize(
    ("status", "code", "kind"),
    [
        (403, "organization_media_urls_disabled", "bad_request"),
        (400, "organization_on_hold", "auth"),
        (400, "cmek_key_disabled", "auth"),
        (400, "document_text_limit_exceeded", "context_length"),
        (503, "cmek_context_unavailable", "server"),
    ],
)
def test_anthropics_codes_decide_the_kind(status, code, kind):
    assert refused(status, "No.", details={"error_code": code}).kind == kind


@pytest.mark.parametrize(
    ("body", "kind"),
    [
        ({"base_resp": {"status_code": 1008, "status_msg": "insufficient balance"}}, "out_of_money"),
        ({"base_resp": {"status_code": 1004, "status_msg": "login fail"}}, "auth"),
        ({"object": "error", "type": "BadRequestError", "message": "No."}, "bad_request"),
        ({"success": False, "code": 401, "msg": "token expired"}, "auth"),
        ({"error": {"type": "server_error", "message": "The model produced invalid content"}}, "server"),
    ],
)
def test_a_failure_under_http_200_has_its_kind(api, body, kind):
    assert [ending(read(api, **body)), ending(read(api, body))] == [kind, kind]


@pytest.mark.parametrize("opening", ["error:", "event: error\ndata:"])
def test_a_stream_may_mark_an_error_by_its_framing_alone(api, opening):
    reader = ReplyReader(api, TARGET)
    reader.feed(f'{opening} {{"type": "exceed_context_size_error"}}\n\n'.encode())
    assert ending(reader) == "context_length"


@pytest.mark.parametrize(
    ("error", "retryable", "seconds"),
    [
        (refused(429, "Slow down", {"retry-after": "86400"}), False, 86400),
        (refused(429, "Slow down", {"retry-after": "Tue, 01 Jan 2999 00:00:00 GMT"}), False, 86400),
        (refused(503, "Back tomorrow", {"retry-after": "86400"}), False, None),
        (refused(429, "Quota", details=[{"retryDelay": "38.5s"}]), True, 38.5),
        (
            refused(
                429, "Quota", details=[{"violations": [{"quotaId": "RequestsPerDay"}]}, {"retryDelay": "9s"}]
            ),
            False,
            86400,
        ),
        (refused(429, "Quota exceeded for metric: requests, limit: 0, model: m"), False, 86400),
        (refused(429, "Rate limit exceeded: free-models-per-day"), False, 86400),
        (refused(429, "Limit on requests per day. Please try again in 1m2.5s."), True, 62.5),
        (refused(429, "Please try again in 20ms."), True, 0.02),
        (refused(429, "Please retry after 6 seconds."), True, 6),
        (refused(429, "Try again in 500 milliseconds."), True, 0.5),
        (refused(429, "Please wait 2 hours 1 minute."), False, 7260),
    ],
)
def test_a_short_wait_is_kept_and_a_long_one_is_not_retried(error, retryable, seconds):
    assert (error.retryable, error.next_retry_delay) == (retryable, seconds and timedelta(seconds=seconds))


def measured(**counts):
    usage = {"prompt_tokens": 1000, "completion_tokens": 100} | counts
    return read("chat_completions", choices=[{"finish_reason": "stop"}], usage=usage).outcome()


@pytest.mark.parametrize(
    ("counts", "usage"),
    [
        ({"cached_tokens": 900}, Usage(1000, 100, 900, 0, 0)),
        ({"num_cached_tokens": 900}, Usage(1000, 100, 900, 0, 0)),
        (
            {"cache_read_input_tokens": 900, "prompt_tokens_details": {"cached_tokens": 0}},
            Usage(1000, 100, 900, 0, 0),
        ),
        ({"prompt_tokens_details": {"cache_creation_input_tokens": 900}}, Usage(1000, 100, 0, 900, 0)),
        ({"cache_read_input_tokens": 9000}, Usage(10_000, 100, 9000, 0, 0)),
        ({"cache_creation_input_tokens": 500, "total_tokens": 1600}, Usage(1500, 100, 0, 500, 0)),
        ({"reasoning_tokens": 60, "total_tokens": 1100}, Usage(1000, 100, 0, 0, 60)),
        ({"reasoning_tokens": 600, "total_tokens": 1700}, Usage(1000, 700, 0, 0, 600)),
        ({"completion_tokens_details": {"reasoning_tokens": 600}}, Usage(1000, 700, 0, 0, 600)),
        ({"prompt_tokens": 0, "input_tokens": 7}, Usage(7, 100, 0, 0, 0)),
        ({"completion_tokens": None, "total_tokens": 1050}, Usage(1000, 50, 0, 0, 50)),
        ({"cacheReadInputTokens": 900}, Usage(1000, 100, 900, 0, 0)),
    ],
)
def test_counts_are_found_wherever_a_host_puts_them(counts, usage):
    assert measured(**counts).usage == usage


def test_counts_survive_a_later_event_of_zeros():
    def counts(asked, cached):
        return {
            "usage": {
                "prompt_tokens": asked,
                "completion_tokens": 2,
                "prompt_tokens_details": {"cached_tokens": cached},
            }
        }

    chat = read("chat_completions", {"choices": [{"finish_reason": "stop", **counts(8, 5)}]}, counts(0, 0))
    messages = read(
        "messages",
        {"type": "message_start", "message": {"usage": {"input_tokens": 3, "cache_read_input_tokens": 5}}},
        {
            "type": "message_delta",
            "usage": {"input_tokens": 0, "cache_read_input_tokens": 0, "output_tokens": 2},
        },
        {"type": "message_stop"},
    )
    assert [chat.outcome().usage, messages.outcome().usage] == [Usage(8, 2, 5, 0, 0)] * 2


@pytest.mark.parametrize(
    ("beside", "usage", "usd"),
    [
        ({"usageMetadata": {"promptTokenCount": 8, "candidatesTokenCount": 2}}, Usage(8, 2, 0, 0, 0), None),
        ({"usage": {"prompt_tokens": 8}, "timings": {"cache_n": 5}}, Usage(8, None, 5, 0, 0), None),
        ({"cost": {"usd": 0.25}}, Usage(), Decimal("0.25")),
        ({"provider_metadata": {"gateway": {"cost": "0.25"}}}, Usage(), Decimal("0.25")),
    ],
)
def test_counts_and_cost_may_lie_beside_the_usage(beside, usage, usd):
    whole = read("chat_completions", choices=[{"finish_reason": "stop"}], **beside)
    for reader in (
        whole,
        read("chat_completions", chunk("stop"), beside),
        read("responses", output=[], **beside),
    ):
        assert (reader.outcome().usage, reader.outcome().stated_cost) == (usage, usd)


def cost(model, measurement, **rates):
    return estimate_cost(Settings(models={model: rates} if rates else {}), *model.split(":"), measurement, AT)


# By the list, this call to gpt-5.6-sol costs $0.008.
@pytest.mark.parametrize(
    ("counts", "usd"),
    [
        ({"cost": 0.25}, "0.25"),
        ({"cost": 0}, "0"),
        ({"cost": {"total_cost": 0.25}}, "0.25"),
        ({"estimated_cost": 1e-05}, "0.00001"),
        ({"cost_in_usd_ticks": 2_500_000_000}, "0.25"),
        ({"cost": 0.25, "cost_details": {"upstream_inference_cost": 0.25}}, "0.25"),
        ({"cost": 0.01, "is_byok": True, "cost_details": {"upstream_inference_cost": 0.2}}, "0.21"),
        ({"cost": 0, "is_byok": True}, "0.008"),
        ({"cost": 9, "currency": "RUB"}, "0.008"),
        *(({"cost": absurd}, "0.008") for absurd in (-1, "free", None, True, 1e30, float("nan"))),
    ],
    ids=str,
)
def test_a_cost_that_the_host_states_wins_over_the_list(counts, usd):
    assert cost("openai:gpt-5.6-sol", measured(**counts)) == Decimal(usd)


def test_a_proxy_may_state_the_cost_in_a_header():
    reader = read("embeddings", data=[{"embedding": [1]}])
    reader.note_headers({"x-litellm-response-cost": "0.5"})
    assert cost("openai:unlisted", reader.outcome()) == Decimal("0.5")


@pytest.mark.parametrize(
    ("rates", "usd"),
    [
        ({"input": 2, "output": 10}, "0.003"),
        ({"input": 2, "output": 10, "cache_read": 1}, "0.0024"),
        ({"input": 2, "output": 10, "cache_read": 1, "cache_write": 3}, "0.0026"),
        ({"cache_read": 1}, "0.00585"),
    ],
)
def test_the_operators_prices_may_have_cache_rates(rates, usd):
    measurement = measured(
        cached_tokens=600, cache_write_tokens=200, **({"cost": 9} if "input" in rates else {})
    )
    named = {f"{name}_usd_per_million": rate for name, rate in rates.items()}
    assert cost("openai:gpt-5.6-sol", measurement, **named) == Decimal(usd)


def test_a_twelve_hour_cache_write_costs_twice_the_input_rate():
    # 200 tokens at $5, 300 short writes at $6.25, 500 long ones at $10, and 100 out at $30.
    details = {"cache_write_tokens": 800, "cache_write_tokens_details": {"ttl_12h_tokens": 500}}
    assert cost("openai:gpt-5.6-sol", measured(input_tokens_details=details)) == Decimal("0.010875")


def test_perplexitys_research_is_priced():
    # $2 in, $8 out, $3 for reasoning and $2 for citations per million, and $5 for 1,000 searches.
    measurement = measured(
        total_tokens=1100, reasoning_tokens=10_000, citation_tokens=500, num_search_queries=10
    )
    assert cost("perplexity:sonar-deep-research", measurement) == Decimal("0.0838")


def test_audio_is_priced_as_audio():
    # $0.50 for text, $1 for audio, $0.05 for a cache read and $3 out.
    measurement = measured(prompt_tokens_details={"audio_tokens": 500, "cached_tokens": 100})
    assert cost("google:gemini-3-flash-preview", measurement) == Decimal("0.001005")


@pytest.mark.parametrize(
    ("model", "usd"), [(None, "0.04025"), ("gpt-image-2", "0.03825"), ("brand-new", "0.04025")]
)
def test_a_generated_image_is_priced_beside_the_answer(model, usd):
    # $5 in, and $32 out, or $30 for gpt-image-2.
    reader = read(
        "responses",
        output=[],
        tools=[{"type": "image_generation", "model": model}],
        usage={"input_tokens": 1000, "output_tokens": 100},
        tool_usage={"image_gen": {"input_tokens": 50, "output_tokens": 1000}},
    )
    assert cost("openai:gpt-5.6-sol", reader.outcome()) == Decimal(usd)


def test_an_advisor_is_priced_at_its_own_rates():
    # Haiku lists $1 and $5, Opus $5 and $25.
    counts = {"input_tokens": 1000, "output_tokens": 100}
    advisor = {"type": "advisor_message", "model": "claude-opus-4-6", **counts}
    measurement = read("messages", content=[], usage=counts | {"iterations": [advisor]}).outcome()
    assert (measurement.usage.input_tokens, cost("anthropic:claude-haiku-4-5", measurement)) == (
        2000,
        Decimal("0.009"),
    )


PARIS = '{"city": "Paris"}'


@pytest.mark.parametrize(
    ("pieces", "arguments"),
    [
        (["{}", PARIS], {"city": "Paris"}),
        (["{}", PARIS[:5], PARIS[5:]], {"city": "Paris"}),
        ([PARIS, "{}"], {"city": "Paris"}),
        ([PARIS, PARIS], {"city": "Paris"}),
        ([PARIS[:5], PARIS[5:], PARIS.replace(" ", "")], {"city": "Paris"}),
        ([PARIS[:3], PARIS[:9], PARIS], {"city": "Paris"}),
        (["{}", PARIS[:3], PARIS[3:9], PARIS], {"city": "Paris"}),
        (['{"a":[1]}', '{"a":[1],"b":2}'], {"a": [1], "b": 2}),
        (["null"], {}),
        ([json.dumps(PARIS)], {"city": "Paris"}),
        (['{"a":', '{"a":1}}'], {"a": {"a": 1}}),
        (['{"a":', "{}", "}"], {"a": {}}),
        ([PARIS, '{"city": "Rome"}'], None),
        (["{}", PARIS[:9]], None),
    ],
)
def test_arguments_survive_placeholders_and_repeats(pieces, arguments):
    chunks = [chunk(tool_calls=[{"index": 0, "function": {"arguments": piece}}]) for piece in pieces]
    opening = chunk(tool_calls=[{"index": 0, "id": "a", "function": {"name": "weather"}}])
    blocks = [
        {"type": "content_block_delta", "index": 0, "delta": {"partial_json": piece}} for piece in pieces
    ]
    start = {"type": "content_block_start", "index": 0, "content_block": {"type": "tool_use", "input": {}}}
    deltas = [
        {"type": "response.function_call_arguments.delta", "output_index": 0, "delta": p} for p in pieces
    ]
    last = {
        "type": "response.completed",
        "response": {"output": [{"type": "function_call", "arguments": "{}"}]},
    }
    for reader in (
        read("responses", *deltas, last),
        read("chat_completions", opening, *chunks, chunk("tool_calls")),
        read("messages", start, *blocks, {"type": "message_stop"}),
    ):
        assert [call.arguments for call in reader.chat_reply().answer.message.tool_calls] == [arguments]


HEAD, TAIL, CITY = PARIS[:5], PARIS[5:], {"city": "Paris"}
ONE, TWO = [("find", CITY)], [("find", CITY), ("book", CITY)]
# A piece is an index, an id, a name and arguments.
CHAT_CALLS = {
    "sent again": ([(0, "a", "find", PARIS), (0, "a", "find", PARIS)], ONE),
    "sent again under another index": ([(0, "a", "find", PARIS), (1, "a", "find", PARIS)], ONE),
    "filled in under another index": ([(0, "a", "find", "{}"), (1, "a", "find", PARIS)], ONE),
    "filled in without its id": ([(0, "a", "find", "{}"), (0, "", "find", HEAD), (0, "", "find", TAIL)], ONE),
    "a new id for each piece": ([(0, "a", "find", ""), (0, "b", "find", HEAD), (0, "c", "", TAIL)], ONE),
    "a new index for each piece": ([(0, "a", "find", ""), (1, "", "", HEAD), (2, "", "", TAIL)], ONE),
    "a name in pieces": ([(0, "a", "fi", ""), (0, "", "nd", PARIS)], ONE),
    "an empty piece": ([(0, "a", "find", PARIS), (1, "", "", "")], ONE),
    "one id for two tools": ([(0, "a", "find", PARIS), (0, "a", "book", PARIS)], TWO),
    "two equal calls": ([(0, "a", "find", "{}"), (0, "", "", PARIS), (0, "b", "find", PARIS)], ONE * 2),
    "told apart by id": ([(0, "a", "find", ""), (0, "b", "book", PARIS), (0, "a", "", PARIS)], TWO),
}


def calls(reader):
    return [(call.name, call.arguments) for call in reader.chat_reply().answer.message.tool_calls]


@pytest.mark.parametrize(("pieces", "expected"), CHAT_CALLS.values(), ids=CHAT_CALLS)
def test_each_piece_finds_its_call(pieces, expected):
    chunks = (
        chunk(
            tool_calls=[{"index": index, "id": call_id, "function": {"name": name, "arguments": arguments}}]
        )
        for index, call_id, name, arguments in pieces
    )
    assert calls(read("chat_completions", *chunks, chunk("tool_calls"))) == expected


def item(name, arguments="", item_id=None):
    return {"type": "function_call", "id": item_id or name, "name": name, "arguments": arguments}


ADDED, DONE = "output_item.added", "output_item.done"
FIND, BOOK = item("find", PARIS), item("book", PARIS)
# The events, all under one index, and then the items that the last event lists.
RESPONSES_CALLS = {
    "arguments only when done": ([(ADDED, item("find")), ("function_call_arguments.done", PARIS)], [], ONE),
    "arguments only in the list": ([(DONE, item("find"))], [FIND], ONE),
    "listed at another place": ([(DONE, FIND)], [{"type": "reasoning"}, FIND], ONE),
    "a new id in each event": (
        [(ADDED, item("find", "", "a")), (DONE, FIND)],
        [item("find", PARIS, "b")],
        ONE,
    ),
    "two calls": ([(DONE, FIND), (DONE, BOOK)], [BOOK], TWO),
    "one call only in the list": ([(DONE, BOOK)], [FIND, BOOK], TWO),
}


@pytest.mark.parametrize(("events", "listed", "expected"), RESPONSES_CALLS.values(), ids=RESPONSES_CALLS)
def test_a_responses_call_is_read_once_from_wherever_it_is_whole(events, listed, expected):
    events = (
        {"type": f"response.{kind}", "output_index": 0, "item" if "item" in kind else "arguments": value}
        for kind, value in events
    )
    last = {"type": "response.completed", "response": {"output": listed}}
    assert calls(read("responses", *events, last)) == expected


@pytest.mark.parametrize(("second", "expected"), [("find", ONE), ("book", TWO)])
def test_blocks_under_one_index_are_told_apart_by_their_ids(second, expected):
    events = []
    for name in ("find", second):
        block = {"type": "tool_use", "id": name, "name": name, "input": {}}
        events.append({"type": "content_block_start", "index": 0, "content_block": block})
        events.append({"type": "content_block_delta", "index": 0, "delta": {"partial_json": PARIS}})
    assert calls(read("messages", *events, {"type": "message_stop"})) == expected
