"""Reads a workflow's streamed steps, from any process."""

import asyncio
import base64
import json
from collections.abc import AsyncGenerator, AsyncIterator, Iterator
from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from temporalio.api.common.v1 import Payload
from temporalio.client import (
    Client,
    WorkflowExecutionStatus,
    WorkflowHandle,
    WorkflowHistoryEventFilterType,
    WorkflowQueryFailedError,
    WorkflowUpdateFailedError,
    WorkflowUpdateRPCTimeoutOrCancelledError,
)
from temporalio.contrib.workflow_streams import PollInput, PollResult, WorkflowStreamClient
from temporalio.service import RPCError

from stepmeter import wire
from stepmeter.results import StreamEvent

_COOLDOWN = timedelta(milliseconds=20)
_LONGEST_PAUSE_SECONDS = 1.0


async def read_stream(
    client: Client, workflow_id: str, *, run_id: str | None = None
) -> AsyncGenerator[StreamEvent, None]:
    """Yields the text of a workflow's `stream=True` steps from the run's start until the workflow ends.

    It follows continue-as-new. Whether the workflow succeeded is for its handle's `result()` to say.
    """
    steps = _Steps()
    run_id = run_id or (await client.get_workflow_handle(workflow_id).describe()).run_id
    while run_id:
        handle = client.get_workflow_handle(workflow_id, run_id=run_id)
        async for entry in _entries(handle):
            for event in steps.take(entry):
                yield event
        for event in steps.abandon():
            yield event
        run_id = await _next_run(handle)


async def _entries(handle: WorkflowHandle[Any, Any]) -> AsyncIterator[dict[str, Any]]:
    offset, pause_seconds = 0, 0.02
    while True:
        try:
            items = WorkflowStreamClient(handle).subscribe(wire.STREAM_TOPIC, offset, poll_cooldown=_COOLDOWN)
            async for item in items:
                offset, pause_seconds = item.offset + 1, 0.02
                yield item.data
            return
        except (RPCError, WorkflowUpdateFailedError, WorkflowUpdateRPCTimeoutOrCancelledError):
            # The first streamed step has not begun, the run has continued as new, or Temporal turns down
            # more updates. A query can read on in each case.
            pass
        except WorkflowQueryFailedError:
            return  # The run has ended without a streamed step.
        has_closed = (await handle.describe()).status != WorkflowExecutionStatus.RUNNING
        while (batch := await _query(handle, offset)) is not None:
            for each in batch.items:
                yield json.loads(Payload.FromString(base64.b64decode(each.data)).data)
            offset = batch.next_offset
            if not batch.more_ready:
                break
        if has_closed:
            return
        await asyncio.sleep(pause_seconds)
        pause_seconds = min(1.5 * pause_seconds, _LONGEST_PAUSE_SECONDS)


async def _query(handle: WorkflowHandle[Any, Any], offset: int) -> PollResult | None:
    try:
        poll = PollInput(topics=[wire.STREAM_TOPIC], from_offset=offset)
        batch: PollResult = await handle.query(wire.STREAM_POLL, poll, result_type=PollResult)
    except WorkflowQueryFailedError:
        return None
    return batch


async def _next_run(handle: WorkflowHandle[Any, Any]) -> str | None:
    """The run that continue-as-new or a workflow retry has started."""
    async for event in handle.fetch_history_events(
        event_filter_type=WorkflowHistoryEventFilterType.CLOSE_EVENT
    ):
        return (
            event.workflow_execution_continued_as_new_event_attributes.new_execution_run_id
            or event.workflow_execution_failed_event_attributes.new_execution_run_id
            or event.workflow_execution_timed_out_event_attributes.new_execution_run_id
        )
    return None


@dataclass
class _Step:
    number: int
    summary: str | None
    rank: list[int] = field(default_factory=list)
    shown: list[str] = field(default_factory=list)
    final: list[str] = field(default_factory=list)
    is_closed: bool = False

    def event(self, kind: Any, text: str = "") -> StreamEvent:
        return StreamEvent(kind=kind, step=self.number, summary=self.summary, text=text)

    def restart(self) -> Iterator[StreamEvent]:
        if self.shown:
            self.shown = []
            yield self.event("restart")

    def close(self, *, answered: bool) -> Iterator[StreamEvent]:
        final = "".join(self.final)
        if answered and not final.startswith("".join(self.shown)):
            yield from self.restart()
        if answered and (rest := final[sum(map(len, self.shown)) :]):
            yield self.event("text", rest)
        self.is_closed, self.shown, self.final = True, [], []
        yield self.event("end" if answered else "failed")


class _Steps:
    """Turns the entries of overlapping attempts into text that never repeats."""

    def __init__(self) -> None:
        self._steps: dict[str, _Step] = {}

    def take(self, entry: dict[str, Any]) -> Iterator[StreamEvent]:
        step = self._steps.setdefault(entry["step"], _Step(len(self._steps) + 1, entry["summary"]))
        if step.is_closed:
            return
        if entry["type"] == "final":
            step.final.append(entry["text"])
        elif entry["type"] in ("end", "failed"):
            yield from step.close(answered=entry["type"] == "end")
        elif entry["rank"] >= step.rank:
            if entry["rank"] > step.rank:
                yield from step.restart()
            step.rank = entry["rank"]
            step.shown.append(entry["text"])
            yield step.event("text", entry["text"])

    def abandon(self) -> Iterator[StreamEvent]:
        """The run has ended, so its open steps will never be answered."""
        for step in self._steps.values():
            if not step.is_closed:
                yield from step.close(answered=False)
