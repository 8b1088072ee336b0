"""What Temporal says happened: which answers reached a workflow, and which steps their callers gave up."""

import asyncio
import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field

from temporalio.api.enums.v1 import EventType, WorkflowTaskFailedCause
from temporalio.api.history.v1 import HistoryEvent
from temporalio.client import Client, WorkflowFailureError

from chaos.traffic import insisting

# Found in the raw bytes, so that nothing here depends on how Stepmeter packs a step or its result.
_ANSWER = re.compile(rb"answer:([a-z0-9-]+):(\d+)")
_STEP = re.compile(rb'"(w\d+[cn]?s\d+[a-z-]*)"')
_KEY = re.compile(rb"sk-(own|worker)-")

_RESULTS = (EventType.EVENT_TYPE_ACTIVITY_TASK_COMPLETED, EventType.EVENT_TYPE_MARKER_RECORDED)
_BUGS = (
    WorkflowTaskFailedCause.WORKFLOW_TASK_FAILED_CAUSE_NON_DETERMINISTIC_ERROR,
    WorkflowTaskFailedCause.WORKFLOW_TASK_FAILED_CAUSE_WORKFLOW_WORKER_UNHANDLED_FAILURE,
)


@dataclass
class Histories:
    delivered: dict[str, set[int]] = field(default_factory=dict)
    """By step: the numbers of the calls whose answers are in a history."""
    given_up: dict[str, float] = field(default_factory=dict)
    """By step: when its run cancelled it, or closed while it was open."""
    closings: Counter[str] = field(default_factory=Counter)
    children: int = 0
    problems: list[str] = field(default_factory=list)

    def add(self, workflow_id: str, events: list[HistoryEvent]) -> None:
        open_steps: dict[int, str] = {}
        for event in events:
            raw, attributes = event.SerializeToString(), getattr(event, event.WhichOneof("attributes") or "")
            if event.event_type in _RESULTS:
                for step, number in _ANSWER.findall(raw):
                    self.delivered.setdefault(step.decode(), set()).add(int(number))
            if event.event_type == EventType.EVENT_TYPE_ACTIVITY_TASK_SCHEDULED:
                if named := _STEP.search(raw):
                    open_steps[event.event_id] = named[1].decode()
            elif event.event_type == EventType.EVENT_TYPE_ACTIVITY_TASK_CANCEL_REQUESTED:
                if step := open_steps.pop(attributes.scheduled_event_id, None):
                    self.given_up[step] = _time(event)
            elif event.event_type != EventType.EVENT_TYPE_ACTIVITY_TASK_STARTED:
                open_steps.pop(getattr(attributes, "scheduled_event_id", 0), None)
            if event.event_type == EventType.EVENT_TYPE_WORKFLOW_TASK_FAILED and attributes.cause in _BUGS:
                self.problems.append(f"A task of {workflow_id} failed: {attributes.failure.message}")
            if _KEY.search(raw):
                self.problems.append(f"Event {event.event_id} of {workflow_id} holds an API key.")
        self.given_up |= dict.fromkeys(open_steps.values(), _time(events[-1]))
        closing = EventType.Name(events[-1].event_type).removeprefix("EVENT_TYPE_WORKFLOW_EXECUTION_").lower()
        self.closings[closing] += 1
        if closing == "failed":
            self.problems.append(f"{workflow_id} failed: {attributes.failure.message}")


def _time(event: HistoryEvent) -> float:
    return event.event_time.ToMicroseconds() / 1e6


async def read_histories(client: Client, workflow_ids: list[str]) -> Histories:
    """Follows each workflow to its child and its later runs. Visibility could lag behind."""
    histories, room = Histories(), asyncio.Semaphore(8)

    async def read(workflow_id: str) -> bool:
        async with room:
            with suppress(WorkflowFailureError):
                await insisting(client.get_workflow_handle(workflow_id).result)
            run_id, has_child = None, False
            while history := await insisting(
                client.get_workflow_handle(workflow_id, run_id=run_id).fetch_history
            ):
                events = list(history.events)
                histories.add(workflow_id, events)
                has_child |= any(
                    event.HasField("start_child_workflow_execution_initiated_event_attributes")
                    for event in events
                )
                run_id = events[0].workflow_execution_started_event_attributes.continued_execution_run_id
                if not run_id:
                    break
        if has_child and await read(f"{workflow_id}-child"):
            histories.children += 1
        return history is not None

    for workflow_id, found in zip(workflow_ids, await asyncio.gather(*map(read, workflow_ids)), strict=True):
        if not found:
            histories.problems.append(f"Temporal has no history of {workflow_id}.")
    return histories
