"""Runs an `llm_step`, an `embed_step` or a `@metered` activity as one of the ledger's attempts."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import nullcontext, suppress
from datetime import timedelta

from temporalio import activity
from temporalio.common import RawValue

from stepmeter.activities import tracing
from stepmeter.activities.context import WorkerContext, heartbeating
from stepmeter.activities.delivery import deliver
from stepmeter.activities.room import Room
from stepmeter.core import patches, wire
from stepmeter.core.background import to_the_end
from stepmeter.core.errors import DatabaseUnavailable, ProviderError, StepmeterError
from stepmeter.ledger.attempt import Attempt, Caller, Ending, Failed
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.step import Answer, Charge, OwnCall, Request

_SOON = timedelta(milliseconds=10)
_MOST_TURNED_AWAY = 10_000
_turned_away: dict[tuple[str | None, str], int] = {}
_COMPLETES_LATER = (
    "This `@metered` activity was guarded but not charged, as its result will pass no worker. Call "
    "`meter.usage.track_usage` where it is completed."
)


async def run_step(
    context: WorkerContext,
    step: wire.Step | None,
    request: Request,
    caller: Caller,
    call: Callable[[Attempt], Awaitable[Answer]],
) -> RawValue:
    """Has the guard admit the request, makes the `call`, charges it, and returns the activity's result."""
    info, room = activity.info(), Room(context, step, request, caller)
    try:
        attempt = await _begin(context.ledger, request, caller)
        charge = attempt if isinstance(attempt, Charge) else await _run(attempt, call, room)
    except Exception as error:
        kept = None
        if info.attempt > 1 and not isinstance(error, DatabaseUnavailable):
            # This failure may end the step, and an attempt that timed out may still be running.
            journal, now = context.ledger.journal, info.started_time.timestamp()
            with suppress(StepmeterError):
                kept = await journal.give_up(request.organization_id, request.step_key, now)
        if kept is None:
            raise
        charge = kept
    finally:
        room.give_back()
    storage = context.client.data_converter.external_storage
    return deliver(charge, step, storage, is_searchable=context.is_searchable)


async def _begin(ledger: Ledger, request: Request, caller: Caller) -> Attempt | Charge:
    # Until a user's own activity begins, as while it waits its turn, it cannot heartbeat for itself.
    is_own = isinstance(request.content, OwnCall)
    try:
        with heartbeating(*activity.info().heartbeat_details) if is_own else nullcontext():
            return await ledger.begin(request, caller)
    except DatabaseUnavailable as error:
        if error.non_retryable or not _has_never_been_admitted():
            raise
        raise DatabaseUnavailable(error.message, wire.NEVER_ADMITTED, retryable=True) from None


async def _run(attempt: Attempt, call: Callable[[Attempt], Awaitable[Answer]], room: Room) -> Charge:
    ending: Ending
    try:
        with tracing.span(attempt.admission) as span:
            ending = await call(attempt)
            tracing.answered(span, ending)
        await room.take(attempt.admission, ending)
    except asyncio.CancelledError:
        await to_the_end(attempt.end(attempt.stopped()))
        raise
    except BaseException as error:
        ending = Failed(error)
    # An answer that has been charged must be delivered, even if the activity is cancelled meanwhile.
    result = await to_the_end(attempt.end(ending))
    if isinstance(result, Charge):
        return result
    if result.has_spare_key and isinstance(failure := result.error, ProviderError):
        raise ProviderError(failure.message, failure.details[0], retryable=True, retry_after=_SOON)
    if isinstance(result.error, patches.COMPLETE_ASYNC.find()):
        activity.logger.warning(_COMPLETES_LATER)
    raise result.error


def _has_never_been_admitted() -> bool:
    """Notes an attempt that found no database. True if this process has seen all earlier ones do the same."""
    info = activity.info()
    name = (info.workflow_run_id, info.activity_id)
    # A local activity starts at attempt 1 again when its workflow task is retried.
    if info.is_local or _turned_away.pop(name, 0) != info.attempt - 1:
        return False
    if len(_turned_away) >= _MOST_TURNED_AWAY:
        _turned_away.clear()
    _turned_away[name] = info.attempt
    return True
