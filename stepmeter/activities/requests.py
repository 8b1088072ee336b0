"""Reads what a metered activity was started with as the ledger's `Request`."""

import json
import time
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError
from temporalio import activity
from temporalio.worker import ExecuteActivityInput

from stepmeter.activities.context import origin, step_key
from stepmeter.core import wire
from stepmeter.core.checks import split_model
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.metered import metering_of
from stepmeter.core.requests import ChatRequest, EmbedRequest, Usage
from stepmeter.core.text import label, quoted, shorten
from stepmeter.ledger.step import Content, OwnCall, Request
from stepmeter.providers.guesses import input_tokens_guess, longest_answer
from stepmeter.providers.validation import check_request
from stepmeter.settings import Settings

_DIMENSIONS = {"text-embedding-3-large": 3072}
_USUAL_DIMENSIONS = 1536


@dataclass(frozen=True)
class ProviderCall:
    """The content of an `llm_step` or `embed_step`."""

    step: wire.Step
    request: ChatRequest | EmbedRequest
    settings: Settings
    has_external_storage: bool
    received_at: float = field(default_factory=time.monotonic)

    def check(self, provider: str, model: str) -> None:
        check_request(provider, self.settings.provider(provider), self.request, model)
        if isinstance(self.request, EmbedRequest) and not self.has_external_storage:
            own = self.settings.model(f"{provider}:{model}")
            usual = own.dimensions or _DIMENSIONS.get(model, _USUAL_DIMENSIONS)
            _check_room(len(self.request.texts), self.request.dimensions or usual)

    def most_tokens(self, provider: str) -> Usage:
        return Usage(input_tokens_guess(self.request), longest_answer(provider, self.request))


def request_of(
    input: ExecuteActivityInput, settings: Settings, *, has_external_storage: bool
) -> Request | None:
    """None for an activity that is not metered."""
    name = activity.info().activity_type
    content: Content | OwnCall
    if name in (wire.LLM, wire.EMBED):
        step: wire.Step = wire.unpack(input.args[0])
        content = ProviderCall(step, _parsed(name, step, settings), settings, has_external_storage)
        model_id, *fallbacks = step["models"]
        # Now, so that a mistake in a fallback shows before the day it is needed.
        for fallback in filter(None, fallbacks):
            content.check(*split_model(fallback))
        model = None if model_id is None else split_model(model_id)
        model_type = "llm" if name == wire.LLM else "embedding"
    elif metering := metering_of(input.fn):
        step, content = _step_in_header(input, name), OwnCall(metering.credits, metering.cost)
        model = split_model(metering.model) if metering.model else ("activity", label(name))
        model_type = metering.model_type
    else:
        return None
    return Request(
        step_key=step_key(step["id"]),
        payer=step["payer"],
        origin=origin(),
        model=model,
        model_type=model_type,
        content=content,
        platform_key=step.get("platform_key", False),
        summary=step.get("summary"),
    )


@cache
def _format(name: str) -> TypeAdapter[Any]:
    return TypeAdapter(ChatRequest if name == wire.LLM else EmbedRequest)


def _parsed(name: str, step: wire.Step, settings: Settings) -> ChatRequest | EmbedRequest:
    try:
        request: ChatRequest | EmbedRequest = _format(name).validate_python(step["request"])
    except ValidationError as error:
        problem = error.errors()[0]
        where = shorten(".".join(map(str, problem["loc"])), 200)
        raise InvalidRequest(f"The step's `{where}` is wrong: {problem['msg']}.") from None
    for provider in request.provider_options if isinstance(request, ChatRequest) else ():
        if provider.lower() not in settings.providers:
            raise InvalidRequest(
                f"`provider_options` is keyed by provider, and {quoted(provider)} is none. "
                'Write provider_options={"openai": {"top_p": 0.5}}.'
            )
    return request


def _check_room(texts: int, dimensions: int) -> None:
    room = wire.MAX_PAYLOAD_BYTES // (dimensions * 16 // 3 + 8)
    if texts > room:
        raise InvalidRequest(
            f"{texts:,} vectors of {dimensions:,} dimensions would pass Temporal's payload limit. Embed at "
            f"most {room:,} texts in a step, or give the data converter an `external_storage`."
        )


def _step_in_header(input: ExecuteActivityInput, name: str) -> wire.Step:
    if wire.STEP_HEADER not in input.headers:
        raise InvalidRequest(
            f"The metered activity {quoted(name)} was started without a payer. Start it from a workflow "
            "whose worker has the plugin and imports the activity's module."
        )
    step: wire.Step = json.loads(input.headers[wire.STEP_HEADER].data)
    return step
