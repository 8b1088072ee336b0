"""An activity as the ledger's `Caller`. Temporal knows whether it has timed out, and who has stopped it."""

import asyncio
import math
import time
from contextlib import suppress
from contextvars import copy_context
from datetime import timedelta
from typing import ClassVar

from temporalio import activity
from temporalio.client import Client
from temporalio.service import RPCError

from stepmeter.activities import history
from stepmeter.activities.context import margin_seconds, seconds_allowed
from stepmeter.core import wire
from stepmeter.ledger.attempt import Caller, WaitingPlace

_CLOSINGS = ("completed_", "failed_", "canceled_", "terminated_", "timed_out_", "continued_as_new_")


class ActivityCaller(Caller):
    """It is made in the activity, and can then be asked on any thread."""

    waits_in: ClassVar[WaitingPlace] = "activity"

    def __init__(self, client: Client, step: wire.Step | None = None, *, retry_delivers: bool) -> None:
        """With `retry_delivers`, a later attempt of the activity is sure to deliver what this one kept."""
        self._client, self._retry_delivers = client, retry_delivers
        self._context, self._info = copy_context(), activity.info()
        self._started, self._allowed = time.monotonic(), seconds_allowed(step)
        self._is_known_timed_out = self._has_ended_in_time = self._has_left = False

    def note_end(self) -> None:
        """Notes whether the activity has ended in time. If so, its tasks can still receive their answers."""
        self._has_left = self._cancellation() is not None
        self._has_ended_in_time = not (self._has_left or self._is_overdue())

    def has_left(self) -> bool:
        return self._has_left

    def asked_at(self) -> float:
        """A retry keeps the place that the activity's first attempt had."""
        return self._info.scheduled_time.timestamp() if self._info.attempt > 1 else time.time()

    def can_wait(self) -> bool:
        return self.seconds_left() > 0 and self._cancellation() is None

    def seconds_left(self) -> float:
        if self._is_known_timed_out:
            return -math.inf
        return self._allowed - self._seconds_taken() - margin_seconds(self._allowed) / 2

    async def has_timed_out(self) -> bool:
        if not self._is_known_timed_out and self._may_have_timed_out():
            self._is_known_timed_out = not await self._is_pending()
        return self._is_known_timed_out

    async def chose_to_stop(self) -> bool:
        cancellation = self._cancellation()
        if cancellation is None or self._has_ended_in_time:
            return not await self.has_timed_out()
        if cancellation.cancel_requested or not cancellation.not_found:
            return cancellation.cancel_requested
        # Temporal says "not found" of an attempt that timed out, and of one whose workflow has ended.
        return await asyncio.create_task(self._was_ended_by_workflow(), context=self._context.copy())

    def _seconds_taken(self) -> float:
        return time.monotonic() - self._started

    def _cancellation(self) -> activity.ActivityCancellationDetails | None:
        return self._context.copy().run(activity.cancellation_details)

    def _is_overdue(self) -> bool:
        cancellation = self._cancellation()
        return self._seconds_taken() > self._allowed or bool(cancellation and cancellation.timed_out)

    def _may_have_timed_out(self) -> bool:
        """Most attempts end well in time, and Temporal need not be asked about them."""
        if self._has_ended_in_time:
            return False
        silence = self._info.heartbeat_timeout
        return self._is_overdue() or bool(silence and self._seconds_taken() > silence.total_seconds())

    async def _is_pending(self) -> bool:
        """Whether Temporal still waits for this attempt, or for a later one that would deliver its answer."""
        info = self._info
        if info.is_local:
            return False
        if info.workflow_id:
            run = self._client.get_workflow_handle(info.workflow_id, run_id=info.workflow_run_id)
            with suppress(RPCError):
                described = await run.describe(rpc_timeout=timedelta(seconds=2))
                return any(
                    each.activity_id == info.activity_id
                    and (self._retry_delivers or each.attempt == info.attempt)
                    for each in described.raw_description.pending_activities
                )
        return self._retry_delivers or not self._is_overdue()

    async def _was_ended_by_workflow(self) -> bool:
        """Whether the workflow has cancelled the activity or has closed, before any timeout ended it."""
        scheduled, has_closed = None, False
        try:
            events = await history.events(self._client)
        except RPCError:
            return False
        for event in events:
            kind = event.WhichOneof("attributes") or ""
            if kind == "activity_task_scheduled_event_attributes":
                if event.activity_task_scheduled_event_attributes.activity_id == self._info.activity_id:
                    scheduled = event.event_id
            elif kind.startswith("activity_task_") and not kind.startswith("activity_task_started"):
                if getattr(getattr(event, kind), "scheduled_event_id", 0) == scheduled:
                    return kind.startswith("activity_task_cancel")
            else:
                has_closed |= kind.removeprefix("workflow_execution_").startswith(_CLOSINGS)
        return has_closed


class StepCaller(ActivityCaller):
    """The caller of an `llm_step` or `embed_step`, which ends its call before Temporal's timeout by itself.

    If its worker stalls, the workflow tells the journal that it has given up: see `Journal.give_up`.
    """

    waits_in = "workflow"

    async def has_timed_out(self) -> bool:
        return False
