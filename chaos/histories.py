"""What Temporal says happened: which answers reached a workflow, and which steps their callers gave up."""

import base64
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field

from temporalio.api.enums.v1 import EventType, WorkflowTaskFailedCause
from temporalio.api.history.v1 import HistoryEvent

# Found in the raw bytes, so that nothing here depends on how Stepmeter packs a step or its result.
_ANSWER = re.compile(rb"answer:([a-z0-9-]+):(\d+)")
_VECTOR = re.compile(base64.b64encode(b"answer") + rb"[\w+/]+=*")
_STEP = re.compile(rb'"(w\d+[cn]?s\d+[a-z-]*)"')
_KEY = re.compile(rb"sk-(own|worker)-")

_SIGHTS = {
    "waits for a turn": b"stepmeter.wait_for_turn",
    "waits for credits": b"stepmeter.wait_for_credits",
    "turns sent as edits": b'"edit":',
}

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
    ended: set[str] = field(default_factory=set)
    """The runs that were cancelled or terminated, each by the name with which its steps' names begin."""
    closings: Counter[str] = field(default_factory=Counter)
    sightings: Counter[str] = field(default_factory=Counter)
    problems: list[str] = field(default_factory=list)

    def add(self, run: str, events: Sequence[HistoryEvent]) -> None:
        open_steps: dict[int, str] = {}
        is_patched = False
        for event in events:
            raw, attributes = event.SerializeToString(), getattr(event, event.WhichOneof("attributes") or "")
            if event.event_type in _RESULTS:
                for step, number in _ANSWER.findall(
                    b" ".join([raw, *map(base64.b64decode, _VECTOR.findall(raw))])
                ):
                    self.delivered.setdefault(step.decode(), set()).add(int(number))
            if event.event_type == EventType.EVENT_TYPE_ACTIVITY_TASK_SCHEDULED:
                self.sightings.update(name for name, sign in _SIGHTS.items() if sign in raw)
                if named := _STEP.search(raw):
                    open_steps[event.event_id] = named[1].decode()
            elif event.event_type == EventType.EVENT_TYPE_ACTIVITY_TASK_CANCEL_REQUESTED:
                if step := open_steps.pop(attributes.scheduled_event_id, None):
                    self.given_up[step] = _time(event)
            elif event.event_type != EventType.EVENT_TYPE_ACTIVITY_TASK_STARTED:
                open_steps.pop(getattr(attributes, "scheduled_event_id", 0), None)
            if event.event_type == EventType.EVENT_TYPE_WORKFLOW_TASK_FAILED and attributes.cause in _BUGS:
                # As with any patch: Temporal offers the task again until a worker that knows it takes it.
                if is_patched and attributes.identity.startswith("old-"):
                    self.sightings["patched, and passed on by an old worker"] += 1
                else:
                    self.problems.append(f"A task of {run} failed: {attributes.failure.message}")
            is_patched |= getattr(attributes, "marker_name", "") == "core_patch"
            if _KEY.search(raw):
                self.problems.append(f"Event {event.event_id} of {run} holds an API key.")
        self.given_up |= dict.fromkeys(open_steps.values(), _time(events[-1]))
        closing = EventType.Name(events[-1].event_type).removeprefix("EVENT_TYPE_WORKFLOW_EXECUTION_").lower()
        self.closings[closing] += 1
        if closing in ("canceled", "terminated"):
            self.ended.add(run)
        if closing == "failed":
            self.problems.append(f"{run} failed: {attributes.failure.message}")


def _time(event: HistoryEvent) -> float:
    return event.event_time.ToMicroseconds() / 1e6
