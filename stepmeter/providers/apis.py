"""The registry of provider APIs. A new API needs a module and a record here.

If a provider's `api` can name it, it also needs its name in `Api`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from stepmeter.core.errors import InvalidRequest
from stepmeter.core.requests import Api, ChatRequest, EmbedRequest, Usage
from stepmeter.providers import (
    anthropic_messages,
    bedrock,
    chat_completions,
    embeddings,
    gemini,
    guesses,
    media,
    responses,
    tokens,
)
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
    cloud: Api | None = None
    """For a cloud's own API: the `api` that a provider must have to serve it."""
    model_type: str = "llm"
    default_model: str = ""
    """What the provider takes if a request names no model."""
    guess: Callable[[Json], Usage] = guesses.chat_tokens
    """From a request's body: a generous guess at the input, and the longest answer allowed."""
    measure: Callable[[Json], Measurement]
    holds_answer: Callable[[Json], bool]
    """Whether a reply has content for its caller, and reports no failure."""
    from_request: Callable[[Json], Json] = lambda sent: {}
    from_headers: Callable[[Mapping[str, str]], Json] = lambda headers: {}
    """These two give `measure` what a reply's body does not say, as further fields of it."""
    framing: type[EventParser] = EventParser
    may_be_unframed: bool = False
    """Whether a reply may be neither JSON nor an event stream, so that only its content type tells."""
    assembly: type[Assembly] = Assembly
    usage_options: Json = field(default_factory=dict)
    """The `stream_options` without which a stream reports no usage."""
    step: StepFormat | None = None
    """None for an API that only the SDKs' own callers use."""

    @property
    def is_media(self) -> bool:
        """Whether it is metered only with `meter_sdk_calls = "all"`."""
        return self.model_type in ("image", "tts", "speech2text")


_IMAGES = ProviderApi(
    paths="/images/(?:generations|edits|variations)",
    model_type="image",
    default_model="dall-e-2",
    guess=media.image_tokens,
    measure=media.measure_images,
    holds_answer=media.holds_images,
    from_request=media.images_asked,
    assembly=media.ImageAssembly,
)
_INVOKE = ProviderApi(
    paths="/model/(?P<model>.+)/invoke(?P<stream>-with-response-stream)?",
    cloud="converse",
    guess=guesses.cloud_tokens,
    measure=bedrock.measure_invoke,
    holds_answer=bedrock.holds_invoke_answer,
    from_headers=bedrock.counts_in_headers,
    framing=bedrock.AmazonFrames,
    assembly=bedrock.InvokeAssembly,
)

# The first whose `paths` fit a request is its API.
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
        assembly=chat_completions.ChatAssembly,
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
    "compact": ProviderApi(
        paths="/responses/compact", measure=tokens.measure_response, holds_answer=responses.holds_answer
    ),
    "images": _IMAGES,
    "speech": ProviderApi(
        paths="/audio/(?P<stream>speech)",  # Its caller may play the sound as it comes.
        model_type="tts",
        guess=media.uncounted,
        measure=media.measure_speech,
        holds_answer=media.holds_speech,
        from_request=media.characters_asked,
        may_be_unframed=True,
        assembly=media.SpeechAssembly,
    ),
    "transcription": ProviderApi(
        paths="/audio/(?:transcriptions|translations)",
        model_type="speech2text",
        guess=media.transcription_tokens,
        measure=media.measure_transcription,
        holds_answer=media.holds_transcript,
        from_request=media.seconds_sent,
        may_be_unframed=True,
        assembly=media.TranscriptAssembly,
    ),
    "gemini": ProviderApi(
        paths="/(?:models|tunedModels|endpoints)/(?P<model>[^/]+):(?:(?P<stream>streamG)|g)enerateContent",
        cloud="gemini",
        guess=guesses.cloud_tokens,
        measure=gemini.measure,
        holds_answer=gemini.holds_answer,
        framing=gemini.GeminiEvents,
        assembly=gemini.GeminiAssembly,
    ),
    "gemini_embeddings": ProviderApi(
        # Vertex runs every kind of model under `:predict`, so the model's name has to tell.
        paths="/models/(?=[^/]*[eE]mbed)(?P<model>[^/]+):(?:embedContent|batchEmbedContents|predict)",
        cloud="gemini",
        model_type="embedding",
        guess=guesses.embedding_tokens,
        measure=gemini.measure_embeddings,
        holds_answer=gemini.holds_embeddings,
    ),
    "imagen": replace(_IMAGES, paths="/models/(?P<model>image[^/]+):predict", cloud="gemini"),
    "converse": ProviderApi(
        paths="/model/(?P<model>.+)/converse(?P<stream>-stream)?",
        cloud="converse",
        guess=guesses.cloud_tokens,
        measure=bedrock.measure_converse,
        holds_answer=bedrock.holds_converse_answer,
        framing=bedrock.AmazonFrames,
        assembly=bedrock.ConverseAssembly,
    ),
    "invoke_embeddings": replace(
        _INVOKE,
        paths="/model/(?=.*embed)(?P<model>.+)/invoke",
        model_type="embedding",
        guess=guesses.embedding_tokens,
        measure=bedrock.measure_invoke_embeddings,
    ),
    "invoke_images": replace(
        _IMAGES,
        paths=r"/model/(?=.*(?:canvas|image-generator|stability\.))(?P<model>.+)/invoke",
        cloud="converse",
    ),
    "invoke_rerank": replace(_INVOKE, paths="/model/(?=.*rerank)(?P<model>.+)/invoke", model_type="rerank"),
    "invoke": _INVOKE,
}


def step_api(config: Provider, request: ChatRequest | EmbedRequest) -> tuple[ProviderApi, StepFormat]:
    """The API by which a step's request reaches this provider."""
    if APIS[config.api].cloud:
        raise InvalidRequest(
            f'`llm_step` and `embed_step` do not speak api = "{config.api}", which only meters the calls '
            "of a cloud's own SDKs. They reach the same models through its OpenAI or Anthropic endpoint: add "
            "that as another provider for the step, as docs/reference/provider-reference.md shows."
        )
    api = APIS["embeddings" if isinstance(request, EmbedRequest) else config.api]
    assert api.step
    return api, api.step
