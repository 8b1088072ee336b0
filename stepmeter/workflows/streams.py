"""The workflow's side of streamed steps, on `temporalio.contrib.workflow_streams`.

Activities publish `text` entries with a rank (which launch, which attempt). The workflow closes each step
with its `final` text and an `end` or `failed`, so a reader never depends on the last batch arriving.
"""

from temporalio import workflow
from temporalio.contrib.workflow_streams import WorkflowStream

from stepmeter.core import wire

_FINAL_CHARS = 50_000


class _OwnStream:
    def __init__(self) -> None:
        # WorkflowStream insists on being built in an `__init__`. No activity has been told of it yet, so
        # no signal can have been missed.
        self.stream = WorkflowStream()


class Streams:
    def __init__(self) -> None:
        self.open_polls = 0
        self._stream: WorkflowStream | None = None
        self._is_own = False
        self._count = 0

    def open_step(self, summary: str | None) -> wire.StreamedStep:
        if self._stream is None:
            # A workflow has room for one stream. If the user made it, our topic goes on theirs.
            self._stream = getattr(workflow.get_signal_handler(wire.STREAM_PUBLISH), "__self__", None)
        if self._stream is None:
            self._stream, self._is_own = _OwnStream().stream, True
        self._count += 1
        return {"step": f"{workflow.info().original_execution_run_id}/{self._count}", "summary": summary}

    def close_step(self, step: wire.StreamedStep, text: str | None) -> None:
        """Without `text`, the step failed."""
        assert self._stream is not None
        topic = self._stream.topic(wire.STREAM_TOPIC)
        entry = wire.StreamEntry(step=step["step"], summary=step["summary"], type="final")
        for start in range(0, len(text or ""), _FINAL_CHARS):
            entry["text"] = (text or "")[start : start + _FINAL_CHARS]
            topic.publish(wire.payload(entry))
        entry.pop("text", None)
        entry["type"] = "failed" if text is None else "end"
        topic.publish(wire.payload(entry))

    async def release_readers(self) -> None:
        """Answers the readers' open polls. It waits for no event, so no signal can slip in."""
        if self._stream is not None and self._is_own:
            self._stream.detach_pollers()
            await workflow.wait_condition(lambda: self.open_polls == 0)
