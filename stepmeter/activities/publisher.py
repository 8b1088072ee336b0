"""Sends a streamed step's text to its workflow, in batches."""

import asyncio
import time
from contextlib import suppress
from typing import Self

from temporalio import activity
from temporalio.client import Client
from temporalio.contrib.workflow_streams import WorkflowStreamClient
from temporalio.service import RPCError, RPCStatusCode

from stepmeter.core import wire

_FIRST_PAUSE_SECONDS = 0.2
_USUAL_PAUSE_SECONDS = 0.95
_LONGEST_PAUSE_SECONDS = 5.0
_MAX_BATCH_CHARS = 50_000
MAX_STREAMED_CHARS = 1_000_000
"""Streamed text is in the history once for its signal and once for each reader, besides the answer itself."""
_LAST_BATCH_SECONDS = 2.0


def pause_after(age_seconds: float) -> float:
    """The wait for the next batch. It is short at first, and in a long stream a twentieth of its age."""
    usual = min(_FIRST_PAUSE_SECONDS + age_seconds, _USUAL_PAUSE_SECONDS)
    return min(max(usual, age_seconds / 20), _LONGEST_PAUSE_SECONDS)


class Publisher:
    """Each batch is a signal, which Temporal bills, so batches are few. `client/pacing.py` smooths them.

    Text that is left at the end is not sent: the workflow has it from the answer.
    """

    def __init__(self, client: Client, stream: wire.StreamedStep) -> None:
        info = activity.info()
        handle = client.get_workflow_handle(info.workflow_id or "", run_id=info.workflow_run_id)
        self._stream = WorkflowStreamClient(handle)
        self._entry: wire.StreamEntry = {
            "step": stream["step"],
            "summary": stream["summary"],
            "type": "text",
            "rank": [stream["launch"], info.attempt],
        }
        self._unsent: list[str] = []
        self._chars = 0
        self._has_text = asyncio.Event()
        self._sending = asyncio.Lock()

    def add(self, text: str) -> None:
        if text := text[: MAX_STREAMED_CHARS - self._chars]:
            self._chars += len(text)
            self._unsent.append(text)
            self._has_text.set()

    async def __aenter__(self) -> Self:
        self._task = asyncio.create_task(self._publish())
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        # A signal that lands while the workflow completes makes Temporal run that task again. The answer
        # is in hand by now, so not even a cancellation may stop it from being charged.
        with suppress(TimeoutError, asyncio.CancelledError):
            await asyncio.wait_for(self._sending.acquire(), _LAST_BATCH_SECONDS)
        self._task.cancel()

    async def _publish(self) -> None:
        topic = self._stream.topic(wire.STREAM_TOPIC)
        await self._has_text.wait()
        started, is_first = time.monotonic(), True
        while True:
            await self._has_text.wait()
            text = "".join(self._unsent)
            self._unsent = [text[_MAX_BATCH_CHARS:]]
            if len(text) <= _MAX_BATCH_CHARS:
                self._has_text.clear()
            pause = pause_after(time.monotonic() - started)
            # The first words are shown at once.
            spread, is_first = 0 if is_first else round(pause, 2), False
            topic.publish(wire.payload({**self._entry, "text": text[:_MAX_BATCH_CHARS], "seconds": spread}))
            try:
                async with self._sending:
                    await self._stream.flush()
            except Exception as error:
                # Later batches would leave a gap. Readers get the rest when the step ends.
                if not (isinstance(error, RPCError) and error.status == RPCStatusCode.NOT_FOUND):
                    activity.logger.warning("The step's text is no longer streamed: %s", error)
                return
            await asyncio.sleep(pause)
