"""What a step asks for, checked and priced before the guard sees it."""

import json
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from decimal import Decimal
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from stepmeter.accounts.pricing import credits_for, fixed_credits
from stepmeter.core import checks, wire
from stepmeter.core.checks import split_model
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.metered import Metering
from stepmeter.core.requests import DEFAULT_MAX_TOKENS, ChatRequest, EmbedRequest, Usage
from stepmeter.core.text import label, quoted, shorten
from stepmeter.core.wire import Step
from stepmeter.ledger.ledger import Ledger
from stepmeter.providers.options import options_for
from stepmeter.providers.target import Measurement
from stepmeter.providers.validation import check_request
from stepmeter.settings import Settings
from stepmeter.settings.providers import Model

_BYTES_PER_TOKEN = 3
_TOKENS_PER_IMAGE = 2000
_DIMENSIONS = {"text-embedding-3-large": 3072}
_USUAL_DIMENSIONS = 1536


@dataclass(frozen=True)
class Call:
    """`provider` and `model` are empty while the organization's default is still to be looked up."""

    provider: str
    model: str
    model_type: str
    request: ChatRequest | EmbedRequest | None = field(default=None, repr=False)
    """None for a user's own activity, which brings its own key."""
    default_for: str | None = None
    credits: int | None = None
    """None if the price follows the cost."""
    cost: Decimal | None = None
    has_external_storage: bool = False

    @property
    def model_id(self) -> str:
        return f"{self.provider}:{self.model}"


@cache
def _format(activity: str) -> TypeAdapter[Any]:
    return TypeAdapter(ChatRequest if activity == wire.LLM else EmbedRequest)


def provider_call(ledger: Ledger, activity: str, step: Step, *, has_external_storage: bool) -> Call:
    """Also checks the fallbacks, so that a mistake in one shows before the day it is needed."""
    try:
        request = _format(activity).validate_python(step["request"])
    except ValidationError as error:
        problem = error.errors()[0]
        where = shorten(".".join(map(str, problem["loc"])), 200)
        raise InvalidRequest(f"The step's `{where}` is wrong: {problem['msg']}.") from None
    model_type = "llm" if activity == wire.LLM else "embedding"
    call = Call("", "", model_type, request, has_external_storage=has_external_storage)
    model, *fallbacks = step["models"]
    for fallback in filter(None, fallbacks):
        on_model(ledger, call, fallback)
    if isinstance(request, ChatRequest):
        for name in request.provider_options:
            if name.lower() not in ledger.settings.providers:
                raise InvalidRequest(
                    f"`provider_options` is keyed by provider, and {quoted(name)} is none. "
                    'Write provider_options={"openai": {"temperature": 0.2}}.'
                )
    if model is None:
        call = replace(call, default_for=model_type)
        model = ledger.settings.default_models.get(model_type)
    return call if model is None else on_model(ledger, call, model)


def on_model(ledger: Ledger, call: Call, model_id: str) -> Call:
    provider, model = split_model(model_id)
    config, own = ledger.settings.provider(provider), ledger.settings.models.get(model_id)
    model_type = "llm" if isinstance(call.request, ChatRequest) else "embedding"
    model_type = (own and own.type) or model_type
    credits = fixed_credits(ledger.settings, model_id, model_type)
    call = replace(call, provider=provider, model=model, model_type=model_type, credits=credits)
    if isinstance(call.request, ChatRequest):
        check_request(provider, config, call.request)
    elif call.request is not None:
        _check_embedding(call, call.request, own or Model(), can_embed=config.api != "messages")
    return call


def _check_embedding(call: Call, request: EmbedRequest, own: Model, *, can_embed: bool) -> None:
    if not can_embed:
        raise InvalidRequest(f"Provider {quoted(call.provider)} has no embeddings API.")
    if not request.texts or not all(text.strip() for text in request.texts):
        raise InvalidRequest("Give at least one text to embed, and no empty ones.")
    if request.dimensions is not None:
        checks.whole_number("dimensions", request.dimensions, 1, 100_000)
    dimensions = request.dimensions or own.dimensions or _DIMENSIONS.get(call.model, _USUAL_DIMENSIONS)
    room = wire.MAX_PAYLOAD_BYTES // (dimensions * 16 // 3 + 8)
    if len(request.texts) > room and not call.has_external_storage:
        raise InvalidRequest(
            f"{len(request.texts):,} vectors of {dimensions:,} dimensions would pass Temporal's payload "
            f"limit. Embed at most {room:,} texts in a step, or give the data converter an "
            "`external_storage`."
        )


def own_call(settings: Settings, metering: Metering, activity: str) -> Call:
    provider, model = split_model(metering.model) if metering.model else ("activity", label(activity))
    credits = metering.credits
    if credits is None:
        credits = credits_for(settings, f"{provider}:{model}", metering.model_type, metering.cost)
    return Call(provider, model, metering.model_type, credits=credits, cost=metering.cost)


def cost_of(settings: Settings, call: Call, measurement: Measurement) -> Decimal | None:
    if call.request is None:
        return call.cost
    from stepmeter.providers.prices import estimate_cost

    return estimate_cost(settings, call.provider, call.model, measurement, datetime.now(UTC))


def credits_of(settings: Settings, call: Call, cost: Decimal | None) -> int:
    if call.credits is not None:
        return call.credits
    return credits_for(settings, call.model_id, call.model_type, cost)


def hold_for(settings: Settings, call: Call) -> int:
    """The price, or if that follows the cost, the price of the input with the longest answer allowed."""
    if call.credits is not None:
        return call.credits
    longest = 0
    if isinstance(call.request, ChatRequest):
        options = options_for(call.provider, call.request)
        limits = (options.get(name) for name in ("max_tokens", "max_completion_tokens", "max_output_tokens"))
        longest = call.request.max_tokens or next((n for n in limits if type(n) is int), DEFAULT_MAX_TOKENS)
    return credits_of(
        settings, call, cost_of(settings, call, Measurement(Usage(_input_tokens(call), longest)))
    )


def credits_of_unfinished(settings: Settings, call: Call, streamed_bytes: int) -> int:
    """For a cancelled stream, which has no token counts. Stopping it must not make its text cheaper."""
    guess = Usage(_input_tokens(call), streamed_bytes // _BYTES_PER_TOKEN)
    return credits_of(settings, call, cost_of(settings, call, Measurement(guess)))


def _input_tokens(call: Call) -> int:
    """A generous guess: English has about four bytes to a token."""
    texts, images = [], 0
    if isinstance(call.request, EmbedRequest):
        texts = call.request.texts
    elif call.request is not None:
        request = call.request
        images = sum(len(message.images) for message in request.messages)
        texts = [json.dumps(each.native) if each.native else each.content for each in request.messages]
        texts += [request.system or "", *map(repr, request.tools), repr(request.output or "")]
    return 10 + sum(len(text.encode()) for text in texts) // _BYTES_PER_TOKEN + images * _TOKENS_PER_IMAGE
