"""Endings and errors in other hosts' words. They are model-written after bug reports and the hosts' docs."""

from datetime import timedelta

import pytest

from stepmeter.core.errors import ProviderError
from stepmeter.providers.reader import ReplyReader
from tests.providers.host import chunk
from tests.providers.reading import TARGET, read, refused


def ending(reader):
    reply = reader.reply({})
    return reply.kind if isinstance(reply, ProviderError) else reply.answer.finish_reason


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
