"""A span for each provider call, by OpenTelemetry's GenAI conventions. No prompt or answer is in it."""

from collections.abc import Iterator
from contextlib import contextmanager

from opentelemetry import trace

from stepmeter.activities.requests import ProviderCall
from stepmeter.core.errors import ProviderError
from stepmeter.core.requests import ChatRequest
from stepmeter.ledger.step import Admission, Answer

_tracer = trace.get_tracer("stepmeter")


@contextmanager
def span(admission: Admission) -> Iterator[trace.Span]:
    quote, content = admission.quote, admission.request.content
    request = content.request if isinstance(content, ProviderCall) else None
    operation = (
        "chat" if isinstance(request, ChatRequest) else "embeddings" if request else "generate_content"
    )
    attributes: dict[str, str | int] = {
        "gen_ai.operation.name": operation,
        "gen_ai.provider.name": quote.provider,
        "gen_ai.request.model": quote.model,
        "stepmeter.credential_source": admission.credential_source,
    }
    if isinstance(request, ChatRequest) and request.max_tokens:
        attributes["gen_ai.request.max_tokens"] = request.max_tokens
    with _tracer.start_as_current_span(
        f"{operation} {quote.model}",
        kind=trace.SpanKind.CLIENT,
        attributes=attributes,
        # A provider's error message can quote the prompt.
        record_exception=False,
        set_status_on_exception=False,
    ) as current:
        try:
            yield current
        except BaseException as error:
            kind = type(error).__name__ if isinstance(error, Exception) else "CancelledError"
            kind = error.kind if isinstance(error, ProviderError) else kind
            current.set_attribute("error.type", kind)
            current.set_status(trace.StatusCode.ERROR)
            raise


def answered(span: trace.Span, answer: Answer) -> None:
    if not span.is_recording():
        return
    usage = answer.measurement.usage
    reason = answer.content.get("finish_reason") if answer.content else None
    facts = {
        "gen_ai.response.model": answer.measurement.response_model,
        "gen_ai.response.finish_reasons": [reason] if reason else None,
        "gen_ai.usage.input_tokens": usage.input_tokens,
        "gen_ai.usage.output_tokens": usage.output_tokens,
        "gen_ai.usage.cache_read.input_tokens": usage.cache_read_tokens,
        "gen_ai.usage.cache_creation.input_tokens": usage.cache_write_tokens,
        "gen_ai.usage.reasoning.output_tokens": usage.reasoning_tokens,
    }
    span.set_attributes({name: value for name, value in facts.items() if value is not None})
