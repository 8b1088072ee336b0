"""Keeps steps within a workflow task's two limits: the size of its message, and its time.

What is counted here differs in a replay, so it decides a command only through `recorded`.
"""

import asyncio
import time
from datetime import timedelta

from temporalio import workflow

from stepmeter.core import wire
from stepmeter.workflows.versions import recorded

_MAX_BYTES = 2_000_000
"""Temporal ends a run whose task passes 4 MiB. The rest is for a codec, and for the user's own commands."""
_COMMAND_BYTES = 700
_LEAST_ROOM_BYTES = 2_000
_MOST_ROOM_BYTES = 64_000
_YOUNG_BYTES, _YOUNG_EVENTS = 100_000, 100
_SAFE_SHARE = 0.65
"""The share of its timeout that a task may use. At 0.8 the SDK ends it before its local activities end."""


class WorkflowTask:
    def __init__(self) -> None:
        self._history_length = 0
        self._began = time.monotonic()
        self._was_replaying = True
        self._local_starts: dict[object, float] = {}
        self._bytes = self._promised_bytes = 0
        self._is_ending = False
        self.unread_parts = 0
        """The parts of long answers that have been charged, and are yet to enter the history."""
        self._open_activities = 0
        """The regular activities that have not ended."""

    def notice(self) -> None:
        """Starts the counts anew if this is another task than at the last call."""
        length = workflow.info().get_current_history_length()
        if length == self._history_length:
            return
        self._history_length, self._bytes, now = length, 0, time.monotonic()
        if not workflow.unsafe.is_replaying():
            # A codec, a busy worker or a replay may have taken of this task's time before it got here.
            began = now - max(time.time() - workflow.time(), 0)
            began = max(self._began, began) if self._was_replaying else began
            self._began = min([began, *self._local_starts.values()])
        self._was_replaying = workflow.unsafe.is_replaying()

    def watch(self, local_activity: asyncio.Future[object]) -> None:
        def ended(handle: object) -> None:
            self.notice()
            del self._local_starts[handle]

        self.notice()
        self._local_starts[local_activity] = time.monotonic()
        local_activity.add_done_callback(ended)

    def count_as_open(self, activity: asyncio.Future[object]) -> None:
        def ended(_: object) -> None:
            self._open_activities -= 1

        self._open_activities += 1
        activity.add_done_callback(ended)

    def has_time_for(self, work: timedelta, *, starts_at_once: bool) -> bool:
        """Whether a local activity fits in this task. Its wait for a slot would have no time limit."""
        self.notice()
        ends_at = time.monotonic() - self._began + work.total_seconds()
        is_late = ends_at > _SAFE_SHARE * workflow.info().task_timeout.total_seconds()
        return not recorded("slow-task", is_late or not starts_at_once)

    async def make_room(self, input_bytes: int) -> None:
        """Counts a command. If this task is full, it first waits for the next."""
        while True:
            if self._is_ending:
                await workflow.wait_condition(lambda: not self._is_ending)
                continue
            self.notice()
            if not recorded("full-task", self._bytes > 0 and input_bytes > self._bytes_left()):
                self._bytes += input_bytes + _COMMAND_BYTES
                return
            self._is_ending = True
            try:
                await workflow.sleep(0.001, summary="Let the steps so far reach the history")
            finally:
                self._is_ending = False

    def promise_room(self) -> int:
        """Reserves bytes for a local step's result. Regular activities fetch a result that is longer."""
        self.notice()
        left = self._bytes_left()
        room = min(max(left // 16, _LEAST_ROOM_BYTES), _MOST_ROOM_BYTES) if left > 0 else 0
        self._promised_bytes += room
        return room

    def use_room(self, promised: int, result_bytes: int) -> None:
        if workflow.in_workflow():  # The garbage collector also ends steps.
            self.notice()
        self._promised_bytes -= promised
        self._bytes += result_bytes

    def with_history_size(self, step: wire.Step) -> wire.Step:
        """Tells the step's activity how full the history is, so that it charges no answer that cannot fit."""
        self.notice()
        info = workflow.info()
        size = info.get_current_history_size() + self._bytes + self.unread_parts * wire.PART_CHARS
        # A local activity leaves one event.
        events = info.get_current_history_length() + len(self._local_starts)
        events += wire.ACTIVITY_EVENTS * (self._open_activities + self.unread_parts)
        others = self._open_activities + len(self._local_starts)
        if size < _YOUNG_BYTES and events < _YOUNG_EVENTS and not others:
            return step
        return {**step, "history_bytes": size, "history_events": events, "open_activities": others}

    def _bytes_left(self) -> int:
        return _MAX_BYTES - self._bytes - self._promised_bytes
