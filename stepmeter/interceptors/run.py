"""Follows a workflow run: gives it its payer and its receipts, and commits its steps when it ends."""

import asyncio
from collections.abc import Awaitable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, ClassVar, Self

from temporalio import worker, workflow
from temporalio.api.common.v1 import Payload
from temporalio.api.sdk.v1 import WorkflowMetadata
from temporalio.common import RawValue, RetryPolicy
from temporalio.converter import PayloadConverter
from temporalio.exceptions import FailureError

from stepmeter.activities.context import WorkerContext
from stepmeter.core import patches, wire
from stepmeter.core.errors import InvalidRequest, StepmeterError
from stepmeter.interceptors.attribution import Outbound
from stepmeter.interceptors.sdk_calls import SdkCalls
from stepmeter.settings.enforcement import is_observing
from stepmeter.workflows.blocks import assume
from stepmeter.workflows.payer import borrow_payer
from stepmeter.workflows.run import Run
from stepmeter.workflows.versions import has_marker, mark

_COMMIT_TIMEOUT = timedelta(seconds=2)
_ONCE = RetryPolicy(maximum_attempts=1)
_DEFAULT_SLOTS = 100


@dataclass
class LocalSlots:
    """Counts a worker's free slots for local activities, so that a commit never has to wait for one."""

    free: int

    @classmethod
    def of(cls, config: worker.WorkerConfig) -> Self:
        if (tuner := config.get("tuner")) is None:
            return cls(config.get("max_concurrent_local_activities") or _DEFAULT_SLOTS)
        # Only the first slot is sure where their number varies.
        return cls(getattr(getattr(tuner, patches.LOCAL_SLOTS.name)(), "num_slots", 1))


class RunInterceptor(worker.WorkflowInboundInterceptor):
    # Each worker has a subclass with the fields of its `Metering`.
    has_external_storage: ClassVar[bool]
    local_slots: ClassVar[LocalSlots]
    context: ClassVar[WorkerContext | None]

    def init(self, outbound: worker.WorkflowOutboundInterceptor) -> None:
        context = self.context
        note = context.ledger.guard.incidents.note if context else lambda *_: None
        self._run = Run(
            has_external_storage=self.has_external_storage,
            note_mistake=note,
            can_charge=bool(context),
            is_observing=bool(context and is_observing(context.store.settings)),
        )
        self._sdk_calls = SdkCalls(context.sdk if context and context.sdk.is_used else None)
        super().init(Outbound(outbound, self._run, self._sdk_calls))

    def _enter(self, headers: Mapping[str, Payload] | None = None) -> None:
        """Prepares the task of the run or of a handler. Any of them can be the first to start."""
        self._run.attach()
        self._run.task.notice()
        assume(None)
        borrow_payer(headers or {})

    async def execute_workflow(self, input: worker.ExecuteWorkflowInput) -> Any:
        self._enter()
        if workflow.get_query_handler("run_usage") is None:
            workflow.set_query_handler("run_usage", self._run.query)
        try:
            result = await self._ungrouped(super().execute_workflow(input))
        except BaseException as error:
            # A bug only fails the task. The run goes on once it is fixed, and a commit would break replay.
            is_failure = isinstance(error, Exception) and workflow.is_failure_exception(error)
            if is_failure or isinstance(error, workflow.ContinueAsNewError | asyncio.CancelledError):
                await self._finish()
            raise
        await self._finish()
        return result

    async def _ungrouped(self, handler: Awaitable[Any]) -> Any:
        """Temporal takes a `TaskGroup`'s error for a bug, even if it holds only failures such as ours."""
        try:
            return await handler
        except ExceptionGroup as group:
            errors = _errors_in(group)
            ours = next(filter(StepmeterError.find, errors), None)
            if not all(map(workflow.is_failure_exception, errors)) or not (ours or self._run.has_steps):
                raise
            failure = ours or errors[0]
            raise failure from failure.__cause__

    async def _finish(self) -> None:
        self._sdk_calls.commit()
        await self._run.streams.release_readers()
        # A workflow task that runs long is handed in early, and signals would come in behind the result.
        allowed = workflow.info().task_timeout / 3
        if not self._run.has_entries or timedelta(milliseconds=self._run.local_streak_ms) > allowed:
            return
        timeout = min(_COMMIT_TIMEOUT, allowed)
        if not self._run.task.has_time_for(timeout, starts_at_once=self.local_slots.free > 0):
            return
        # Local, because a regular activity here would let signals be acknowledged and then dropped.
        # If it fails, the result stands and the sweep commits the steps.
        with suppress(FailureError):
            await workflow.execute_local_activity(
                wire.COMMIT,
                schedule_to_close_timeout=timeout,
                start_to_close_timeout=timeout,
                retry_policy=_ONCE,
                # Unlike the run's details, the Temporal UI shows this without a worker.
                summary=f"AI usage: {self._run.totals()}",
            )

    async def handle_signal(self, input: worker.HandleSignalInput) -> None:
        self._enter(input.headers)
        await self._ungrouped(super().handle_signal(input))

    async def handle_query(self, input: worker.HandleQueryInput) -> Any:
        self._enter()
        result = await super().handle_query(input)
        if input.query != patches.METADATA_QUERY.name or not (details := self._run.details()):
            return result
        # Added as the Temporal UI asks, so that the user's own details are never overwritten.
        converter = PayloadConverter.default
        is_encoded = isinstance(result, RawValue)  # The oldest SDK that we support returns it plain.
        metadata = converter.from_payload(result.payload, WorkflowMetadata) if is_encoded else result
        metadata.current_details = f"{metadata.current_details}\n\n{details}".lstrip()
        return RawValue(converter.to_payload(metadata)) if is_encoded else metadata

    def handle_update_validator(self, input: worker.HandleUpdateInput) -> None:
        self._enter()
        super().handle_update_validator(input)

    async def handle_update_handler(self, input: worker.HandleUpdateInput) -> Any:
        self._enter(input.headers)
        is_poll = input.update == wire.STREAM_POLL
        self._run.streams.open_polls += is_poll
        try:
            result = await self._ungrouped(super().handle_update_handler(input))
        except (AttributeError, TypeError) as error:
            # Release 0.2 failed an update for a typo such as `result.txt`, and that run has gone on since.
            if workflow.unsafe.is_replaying() and self._run.has_steps and not has_marker("bugs-wait"):
                raise InvalidRequest(str(error)) from error
            raise
        finally:
            self._run.streams.open_polls -= is_poll
        if self._run.has_steps and not is_poll:
            mark("bugs-wait")
        return result


def _errors_in(error: Exception) -> list[Exception]:
    if isinstance(error, ExceptionGroup):
        return [each for inner in error.exceptions for each in _errors_in(inner)]
    return [error]
