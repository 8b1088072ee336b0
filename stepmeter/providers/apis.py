"""The registry of provider APIs. A new API needs a module, a record here, and its name in `Api`."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from stepmeter.core.requests import ChatRequest, EmbedRequest, Usage
from stepmeter.providers import anthropic_messages, chat_completions, embeddings, guesses, responses, tokens
from stepmeter.providers.chat_chunks import ChatAssembly
from stepmeter.providers.lenient import Json
from stepmeter.providers.streams import Assembly, EventParser
from stepmeter.providers.target import Measurement, Target
from stepmeter.providers.validation import check_chat, check_embedding
from stepmeter.settings.providers import Provider


@dataclass(frozen=True)
class StepFormat:
    """How `llm_step` or `embed_step` calls an API."""

    path: str
    request_body: Callable[[Target, Any, bool], Json]
    """Takes the step's request, and whether to stream."""
    read_answer: Callable[[Target, Json, Json], Any]
    """Takes the bodies of the request and the reply. Raises a `Fault` if a step cannot use the reply."""
    check: Callable[[str, Provider, Any, str], None] = check_chat


@dataclass(frozen=True, kw_only=True)
class ProviderApi:
    paths: str
    """A pattern for what follows `base_url`. Its groups `model` and `stream` take the body's place."""
    model_type: str = "llm"
    guess: Callable[[Json], Usage] = guesses.chat_tokens
    """From a request's body: a generous guess at the input, and the longest answer allowed."""
    measure: Callable[[Json], Measurement]
    holds_answer: Callable[[Json], bool]
    """Whether a reply has content for its caller, and reports no failure."""
    framing: type[EventParser] = EventParser
    assembly: type[Assembly] = Assembly
    usage_options: Json = field(default_factory=dict)
    """The `stream_options` without which a stream reports no usage."""
    step: StepFormat | None = None
    """None for an API that only the SDKs' own callers use."""


APIS = {
    "responses": ProviderApi(
        paths="/responses",
        measure=tokens.measure_response,
        holds_answer=responses.holds_answer,
        assembly=responses.ResponseAssembly,
        step=StepFormat("/responses", responses.request_body, responses.read_answer),
    ),
    "messages": ProviderApi(
        paths="/messages|/models/(?!count-tokens:)(?P<model>[^/]+):(?:(?P<stream>streamR)|r)awPredict",
        measure=tokens.measure_message,
        holds_answer=anthropic_messages.holds_answer,
        assembly=anthropic_messages.MessageAssembly,
        step=StepFormat("/v1/messages", anthropic_messages.request_body, anthropic_messages.read_answer),
    ),
    "chat_completions": ProviderApi(
        paths="/chat/completions",
        measure=tokens.measure_chat,
        holds_answer=chat_completions.holds_answer,
        assembly=ChatAssembly,
        usage_options=chat_completions.USAGE_OPTIONS,
        step=StepFormat("/chat/completions", chat_completions.request_body, chat_completions.read_answer),
    ),
    "embeddings": ProviderApi(
        paths="/embeddings",
        model_type="embedding",
        guess=guesses.embedding_tokens,
        measure=tokens.measure_embeddings,
        holds_answer=embeddings.holds_answer,
        step=StepFormat("/embeddings", embeddings.request_body, embeddings.read_answer, check_embedding),
    ),
}


def step_api(config: Provider, request: ChatRequest | EmbedRequest) -> tuple[ProviderApi, StepFormat]:
    """The API by which a step's request reaches this provider."""
    api = APIS["embeddings" if isinstance(request, EmbedRequest) else config.api]
    assert api.step
    return api, api.step
