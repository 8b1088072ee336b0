"""A span for each provider call, by OpenTelemetry's GenAI conventions. No prompt or answer is in it."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from opentelemetry import trace

from stepmeter.core.errors import ProviderError
from stepmeter.core.requests import ChatRequest
from stepmeter.ledger.admission import Attempt

_tracer = trace.get_tracer("stepmeter")


@contextmanager
def span(attempt: Attempt) -> Iterator[trace.Span]:
    call = attempt.call
    is_chat = isinstance(call.request, ChatRequest)
    operation = "chat" if is_chat else "embeddings" if call.request else "generate_content"
    attributes: dict[str, str | int] = {
        "gen_ai.operation.name": operation,
        "gen_ai.provider.name": call.provider,
        "gen_ai.request.model": call.model,
        "stepmeter.credential_source": attempt.credential_source,
    }
    if isinstance(call.request, ChatRequest) and call.request.max_tokens:
        attributes["gen_ai.request.max_tokens"] = call.request.max_tokens
    with _tracer.start_as_current_span(
        f"{operation} {call.model}",
        kind=trace.SpanKind.CLIENT,
        attributes=attributes,
        # A provider's error message can quote the prompt.
        record_exception=False,
        set_status_on_exception=False,
    ) as current:
        try:
            yield current
        except BaseException as error:
            kind = error.kind if isinstance(error, ProviderError) else type(error).__name__
            current.set_attribute("error.type", kind)
            current.set_status(trace.StatusCode.ERROR)
            raise


def answered(span: trace.Span, attempt: Attempt, answer: Any) -> None:
    if not span.is_recording():
        return
    usage = attempt.measurement.usage
    is_chat = isinstance(attempt.call.request, ChatRequest)
    facts = {
        "gen_ai.response.model": attempt.measurement.response_model,
        "gen_ai.response.finish_reasons": [answer["finish_reason"]] if is_chat else None,
        "gen_ai.usage.input_tokens": usage.input_tokens,
        "gen_ai.usage.output_tokens": usage.output_tokens,
        "gen_ai.usage.cache_read.input_tokens": usage.cache_read_tokens,
        "gen_ai.usage.cache_creation.input_tokens": usage.cache_write_tokens,
        "gen_ai.usage.reasoning.output_tokens": usage.reasoning_tokens,
    }
    span.set_attributes({name: value for name, value in facts.items() if value is not None})
