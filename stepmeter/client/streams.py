"""Reads a workflow's streamed steps, from any process."""

import asyncio
import base64
import json
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from dataclasses import dataclass, field
from typing import Any, Literal

from temporalio.api.common.v1 import Payload
from temporalio.client import (
    Client,
    WorkflowHandle,
    WorkflowHistoryEventFilterType,
    WorkflowQueryFailedError,
    WorkflowUpdateFailedError,
    WorkflowUpdateRPCTimeoutOrCancelledError,
)
from temporalio.contrib.workflow_streams import PollInput, PollResult
from temporalio.service import RPCError

from stepmeter.client.pacing import Arrival, paced
from stepmeter.core import checks, wire
from stepmeter.core.results import StreamEvent

_SHORTEST_PAUSE_SECONDS = 0.02
_LONGEST_PAUSE_SECONDS = 1.0


async def read_stream(
    client: Client, workflow_id: str, *, run_id: str | None = None
) -> AsyncGenerator[StreamEvent, None]:
    """Yields the text of a workflow's `stream=True` steps from the run's start until the workflow ends.

    It follows continue-as-new. Whether the workflow succeeded is for its handle's `result()` to say.
    """
    checks.temporal_client(client)
    for what, id in (("`workflow_id`", workflow_id), ("`run_id`", run_id or "")):
        if not isinstance(id, bytes):  # Temporal's SDK takes bytes too, as Redis returns them.
            checks.string(what, id)
    async with aclosing(paced(_arrivals(client, workflow_id, run_id))) as events:
        async for event in events:
            yield event


async def _arrivals(
    client: Client, workflow_id: str, run_id: str | None
) -> AsyncGenerator[list[Arrival], None]:
    steps = _Steps()
    run_id = run_id or (await client.get_workflow_handle(workflow_id).describe()).run_id
    while run_id:
        handle = client.get_workflow_handle(workflow_id, run_id=run_id)
        closing, watch = asyncio.create_task(_next_run(handle)), _StepWatch(handle)
        try:
            async for batch in _batches(handle, closing, watch):
                entries = (json.loads(Payload.FromString(base64.b64decode(i.data)).data) for i in batch.items)
                yield [arrival for entry in entries for arrival in steps.take(entry)]
        finally:
            _drop(closing)
            watch.close()
        yield list(map(Arrival, steps.abandon()))
        run_id = closing.result()


async def _batches(
    handle: WorkflowHandle[Any, Any], closing: asyncio.Task[Any], watch: "_StepWatch"
) -> AsyncGenerator[PollResult, None]:
    """Polls a run's stream. The library's `subscribe` would drop the end of one that continues as new."""
    offset, pause_seconds, is_behind = 0, _SHORTEST_PAUSE_SECONDS, False
    while True:
        has_closed = closing.done()
        if has_closed:
            closing.result()
        poll = PollInput(topics=[wire.STREAM_TOPIC], from_offset=offset)
        # An update's reply goes into the history, so a long backlog is read with queries.
        awaited = None if has_closed or is_behind else await _wait_for_more(handle, poll, closing)
        if batch := awaited or await _query(handle, poll):
            watch.close()
            yield batch
            offset = batch.next_offset
        if is_behind := bool(batch and batch.more_ready):
            continue
        if has_closed:
            return
        is_flowing = awaited and awaited.items
        pause_seconds = (
            _SHORTEST_PAUSE_SECONDS if is_flowing else min(1.5 * pause_seconds, _LONGEST_PAUSE_SECONDS)
        )
        await asyncio.wait([closing], timeout=pause_seconds)
        if not batch:
            await watch.wait(closing)


class _StepWatch:
    """Waits for a run to start an `llm_step`. Temporal bills each poll, but not a reader of the history."""

    def __init__(self, handle: WorkflowHandle[Any, Any]) -> None:
        self._handle = handle
        self._has_new_step = asyncio.Event()
        self._following: asyncio.Task[None] | None = None

    async def wait(self, closing: asyncio.Task[Any]) -> None:
        self._following = self._following or asyncio.create_task(self._follow(closing))
        new_step = asyncio.create_task(self._has_new_step.wait())
        try:
            await asyncio.wait([new_step, closing, self._following], return_when=asyncio.FIRST_COMPLETED)
        finally:
            new_step.cancel()
        self._has_new_step.clear()

    def close(self) -> None:
        """From now on `wait` returns at once, as it does if the history cannot be read."""
        if self._following:
            _drop(self._following)

    async def _follow(self, closing: asyncio.Task[Any]) -> None:
        async for event in self._handle.fetch_history_events(wait_new_event=True):
            if event.activity_task_scheduled_event_attributes.activity_type.name == wire.LLM:
                self._has_new_step.set()
        # The history has ended, so the run has closed. A poll before `closing` knows that would be wasted.
        await asyncio.wait([closing])


async def _wait_for_more(
    handle: WorkflowHandle[Any, Any], poll: PollInput, closing: asyncio.Task[Any]
) -> PollResult | None:
    """None before the first streamed step, once the run closes, or when Temporal takes no more updates."""
    update = asyncio.create_task(handle.execute_update(wire.STREAM_POLL, poll, result_type=PollResult))
    try:
        # The client would go on retrying an update to a run that has continued as new.
        await asyncio.wait([update, closing], return_when=asyncio.FIRST_COMPLETED)
        batch: PollResult | None = update.result() if update.done() else None
    except (RPCError, WorkflowUpdateFailedError, WorkflowUpdateRPCTimeoutOrCancelledError):
        return None
    finally:
        _drop(update)
    return batch


async def _query(handle: WorkflowHandle[Any, Any], poll: PollInput) -> PollResult | None:
    try:
        batch: PollResult = await handle.query(wire.STREAM_POLL, poll, result_type=PollResult)
    except WorkflowQueryFailedError:
        return None  # The run has no stream yet.
    return batch


async def _next_run(handle: WorkflowHandle[Any, Any]) -> str | None:
    """Waits for the run to close, and returns the run that continue-as-new or a workflow retry starts."""
    only_close = WorkflowHistoryEventFilterType.CLOSE_EVENT
    async for event in handle.fetch_history_events(wait_new_event=True, event_filter_type=only_close):
        return (
            event.workflow_execution_continued_as_new_event_attributes.new_execution_run_id
            or event.workflow_execution_failed_event_attributes.new_execution_run_id
            or event.workflow_execution_timed_out_event_attributes.new_execution_run_id
        )
    return None


def _drop(task: asyncio.Task[Any]) -> None:
    task.cancel()
    task.add_done_callback(lambda done: done.cancelled() or done.exception())


@dataclass
class ShownStep:
    """What a reader has been told of one step."""

    number: int
    summary: str | None
    rank: list[int] = field(default_factory=list)
    shown: list[str] = field(default_factory=list)
    final: list[str] = field(default_factory=list)
    is_closed: bool = False

    def note(self, event: StreamEvent) -> None:
        """Notes an event that was shown without passing through this object."""
        if event.kind == "restart":
            self.shown = []
        else:
            self.shown.append(event.text)

    def event(self, kind: Literal["text", "restart", "end", "failed"], text: str = "") -> StreamEvent:
        return StreamEvent(kind=kind, step=self.number, summary=self.summary, text=text)

    def restart(self) -> Iterator[StreamEvent]:
        if self.shown:
            self.shown = []
            yield self.event("restart")

    def catch_up(self, final: str) -> Iterator[StreamEvent]:
        if not final.startswith("".join(self.shown)):
            yield from self.restart()
        if rest := final[sum(map(len, self.shown)) :]:
            yield self.event("text", rest)

    def close(self, *, answered: bool) -> Iterator[StreamEvent]:
        if answered:
            yield from self.catch_up("".join(self.final))
        self.is_closed, self.shown, self.final = True, [], []
        yield self.event("end" if answered else "failed")


class _Steps:
    """Turns the entries of overlapping attempts into text that never repeats."""

    def __init__(self) -> None:
        self._steps: dict[str, ShownStep] = {}

    def take(self, entry: wire.StreamEntry) -> Iterator[Arrival]:
        step = self._steps.setdefault(entry["step"], ShownStep(len(self._steps) + 1, entry["summary"]))
        if step.is_closed:
            return
        if entry["type"] == "final":
            step.final.append(entry["text"])
        elif entry["type"] in ("end", "failed"):
            yield from map(Arrival, step.close(answered=entry["type"] == "end"))
        elif entry["rank"] >= step.rank:
            if entry["rank"] > step.rank:
                yield from map(Arrival, step.restart())
            step.rank = entry["rank"]
            step.shown.append(entry["text"])
            yield Arrival(step.event("text", entry["text"]), entry.get("seconds", 0))

    def abandon(self) -> Iterator[StreamEvent]:
        """The run has ended, so its open steps will never be answered."""
        for step in self._steps.values():
            if not step.is_closed:
                yield from step.close(answered=False)
