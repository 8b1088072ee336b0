"""Reads what a metered activity was started with as the ledger's `Request`."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

from pydantic import TypeAdapter, ValidationError
from temporalio import activity
from temporalio.common import RawValue
from temporalio.worker import ExecuteActivityInput

from stepmeter.activities.context import WorkerContext, key_of, origin
from stepmeter.activities.conversations import Conversations
from stepmeter.activities.headers import read_header
from stepmeter.core import wire
from stepmeter.core.checks import ACTIVITY_PROVIDER, split_model
from stepmeter.core.errors import InvalidRequest, StepmeterError
from stepmeter.core.metered import Metering
from stepmeter.core.requests import ChatRequest, EmbedRequest, Usage
from stepmeter.core.text import digest, label, quoted, shorten
from stepmeter.ledger.step import Content, OwnCall, Request
from stepmeter.providers.apis import step_api
from stepmeter.providers.target import Target
from stepmeter.settings import Settings
from stepmeter.workflows.payer import direct_payer

_STEP_KINDS: dict[str, tuple[str, TypeAdapter[Any]]] = {
    wire.LLM: ("llm", TypeAdapter(ChatRequest)),
    wire.EMBED: ("embedding", TypeAdapter(EmbedRequest)),
}
_DIMENSIONS = {"text-embedding-3-large": 3072}
_USUAL_DIMENSIONS = 1536


@dataclass(frozen=True)
class ProviderCall:
    """The content of an `llm_step` or `embed_step`."""

    step: wire.Step
    request: ChatRequest | EmbedRequest
    settings: Settings
    has_external_storage: bool
    received_at: float

    def check(self, provider: str, model: str) -> None:
        config = self.settings.provider(provider)
        step_api(config, self.request)[1].check(provider, config, self.request, model)
        if isinstance(self.request, EmbedRequest) and not self.has_external_storage:
            own = self.settings.model(f"{provider}:{model}")
            usual = own.dimensions or _DIMENSIONS.get(model, _USUAL_DIMENSIONS)
            _check_room(len(self.request.texts), self.request.dimensions or usual)

    def most_tokens(self, provider: str) -> Usage:
        target = Target(provider, self.settings.provider(provider), "", "SYSTEM", None)
        api, step = step_api(target.config, self.request)
        return api.guess(step.request_body(target, self.request, False))


async def of_call(
    context: WorkerContext, conversations: Conversations, argument: RawValue
) -> tuple[wire.Step, Request]:
    """For `llm_step` and `embed_step`."""
    name, settings, received_at = activity.info().activity_type, context.store.settings, time.monotonic()
    step: wire.Step = wire.unpack(argument)
    if name == wire.LLM:
        step["request"] = await conversations.request(step, len(argument.payload.data))
    model_type, adapter = _STEP_KINDS[name]
    has_storage = context.client.data_converter.external_storage is not None
    model_id, *fallbacks = step["models"]
    with _noting_mistakes(context, step):
        content = ProviderCall(step, _parsed(adapter, step, settings), settings, has_storage, received_at)
        # Now, so that a mistake in a fallback shows before the day it is needed.
        for fallback in filter(None, fallbacks):
            content.check(*split_model(fallback))
    return step, _request(step, None if model_id is None else split_model(model_id), model_type, content)


async def of_own(
    context: WorkerContext, input: ExecuteActivityInput, metering: Metering
) -> tuple[wire.Step | None, Request]:
    """For `@metered`. There is no step if the caller does not know that the activity is metered."""
    step: wire.Step | None = await read_header(input, wire.STEP_HEADER, context.client)
    name = label(activity.info().activity_type)
    model = split_model(metering.model) if metering.model else (ACTIVITY_PROVIDER, name)
    content = OwnCall(metering.credits, metering.cost)
    known = step or _unannounced(input)
    with _noting_mistakes(context, known):
        quantity = await metering.quantity_for(input.args)
    return step, replace(_request(known, model, metering.model_type, content), quantity=quantity)


@contextmanager
def _noting_mistakes(context: WorkerContext, step: wire.Step) -> Iterator[None]:
    """The guard tells the operator of a step's errors, but it never sees a step that fails here."""
    try:
        yield
    except StepmeterError as error:
        run = origin()
        context.ledger.guard.incidents.note(error, step["payer"], run.namespace, run.workflow_id, run.run_id)
        raise


def _request(
    step: wire.Step, model: tuple[str, str] | None, model_type: str, content: Content | OwnCall
) -> Request:
    return Request(
        step_key=key_of(step),
        payer=step["payer"],
        origin=origin(),
        model=model,
        model_type=model_type,
        content=content,
        platform_key=step.get("platform_key", False),
        summary=step.get("summary"),
        may_skip=len(step.get("models", ())) > 1 or step.get("follows_failure", False),
        fallbacks=tuple(filter(None, step.get("models", [])[1:])),
        # The room was kept for the first attempt. A retry gave it back, and stands in line again.
        was_called=step.get("was_called", False) and activity.info().attempt == 1,
        attempt=activity.info().attempt,
        is_streamed="stream" in step,
        started_at=activity.info().started_time.timestamp(),
    )


def _unannounced(input: ExecuteActivityInput) -> wire.Step:
    info, payer = activity.info(), direct_payer()
    if payer is None:
        raise InvalidRequest(
            f"The metered activity {quoted(info.activity_type)} was started without a payer. Start it inside "
            "`bill_to`, from a workflow or client that has the plugin."
        )
    # An id of the user's choosing can be used again. A local activity that runs again has another time.
    occasion = str(info.scheduled_time)
    if info.is_local:
        is_dynamic = len(input.args) == 1 and isinstance(input.args[0], list)
        arguments = input.args[0] if is_dynamic else input.args
        occasion = digest([each.data.hex() for each in activity.payload_converter().to_payloads(arguments)])
    return {"id": f"{info.activity_type}/{info.activity_id}/{occasion}", "payer": payer}


def _parsed(adapter: TypeAdapter[Any], step: wire.Step, settings: Settings) -> ChatRequest | EmbedRequest:
    try:
        request: ChatRequest | EmbedRequest = adapter.validate_python(step["request"])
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
