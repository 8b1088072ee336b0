"""Decides, before an answer is charged, whether Temporal can carry it to its workflow.

Temporal terminates a run whose history grows too large or too long, and no workflow can catch that. A step
is told how full the history was when it was scheduled, and how many activities were open then. That is
enough for a small answer. Any other is also weighed against the answers that the run has been charged for
since. The track routine does that under the organization's lock, so two workers cannot take the same room.
"""

import base64
import time
from contextlib import suppress
from dataclasses import replace
from datetime import timedelta

from temporalio import activity
from temporalio.api.common.v1 import Payload
from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest
from temporalio.service import RPCError

from stepmeter.activities.context import WorkerContext
from stepmeter.activities.delivery import stored_from
from stepmeter.activities.headers import converter_for
from stepmeter.activities.publisher import MAX_STREAMED_CHARS
from stepmeter.core import wire
from stepmeter.core.errors import InvalidRequest
from stepmeter.ledger.step import Admission, Answer, SharedRoom

_RESERVE_BYTES, _RESERVE_EVENTS = 200_000, 200
"""What is left of the history, for the workflow to handle the error and to continue as new."""
_SHARED_RESERVE = 0.15
"""The part of the history that is left instead if other steps may be adding to it.

It holds the errors of 2,000 refused steps, each with its stack trace.
"""
_SMALL_SHARE = 1 / 120
"""An answer is small if one like it for each open activity would take at most this part of the history.

The 2,000 activities that Temporal lets a run have open then bring at most 1 + 1/2 + ... + 1/2,000 such parts
in small answers. That is 7% of the history, so they fit in the shared reserve.
"""
_TINY_BYTES = 1_000
"""An answer of this size is always small, because an error in its place would take as much room."""
_USUAL_PAYLOAD_LIMIT = 2 * 2**20
_PART_EVENT_BYTES = 1_500
_STREAM_COPIES = 4
"""Streamed text is also in signals and in a reader's updates, in base64."""
_MOST_CODEC_GROWTH = 2
_CODEC_SAMPLES = 8
_SAMPLE_BYTES = 250_000
_LOOKUP_SECONDS = 2.0


class Room:
    """The room that one attempt's answer needs."""

    def __init__(self, context: WorkerContext, step: wire.Step | None) -> None:
        self._context, self._step = context, step
        self._others = step.get("open_activities", 0) if step else 0
        self._began = time.monotonic()

    def check_events(self, parts: int = 0) -> None:
        """Raises `InvalidRequest` if the history cannot take this step's events, and those of its parts."""
        if self._step is None:
            return
        limit, events = self._context.store.settings.max_history_events, self._step.get("history_events", 0)
        is_alone = not (self._others or "stream" in self._step)
        reserve = max(_RESERVE_EVENTS, 0 if is_alone else limit * _SHARED_RESERVE)
        if events + wire.ACTIVITY_EVENTS * (1 + parts) > limit - reserve:
            raise InvalidRequest(
                "The step's answer cannot be delivered, so it was not charged. With its open activities, the "
                f"run's history has {events:,} of Temporal's {limit:,} events. Continue as new."
            )

    async def take(self, admission: Admission, answer: Answer) -> Answer:
        """Returns the answer to charge, or raises `InvalidRequest` if it cannot be delivered."""
        own = (answer.content or {}).get("payload")
        # A `@metered` result travels as it is, and is in base64 only when it is sent in parts.
        result = answer.encoded if own is None else base64.b64decode(own)
        if len(result) >= stored_from(self._context.client.data_converter.external_storage):
            return answer
        try:
            if self._step is None:
                await self._check_payload(result)
                return replace(answer, history_bytes=len(result))
            size, room = await self._check_history(self._step, admission, answer, result)
        except InvalidRequest:
            # The provider bills it all the same.
            await self._context.ledger.journal.note_uncharged(admission, answer)
            raise
        if room is None and size <= _TINY_BYTES:
            return answer
        comes_in_parts = len(result) > wire.MAX_PAYLOAD_BYTES
        return replace(answer, needs_journal=comes_in_parts, history_bytes=size, room=room)

    async def _check_history(
        self, step: wire.Step, admission: Admission, answer: Answer, result: bytes
    ) -> tuple[int, SharedRoom | None]:
        """Returns the bytes that the answer takes. Unless it is small, also the room that it leaves."""
        size = len(result)
        if size > step.get("room", wire.MAX_PAYLOAD_BYTES):
            result = answer.encoded
            self.check_events(parts := wire.count_parts(result))
            # A part is JSON inside JSON, so its quotes and backslashes are escaped again.
            size = len(result) + result.count(b'"') + result.count(b"\\") + _PART_EVENT_BYTES * parts
        if "stream" in step:
            size += _STREAM_COPIES * min(len(result), MAX_STREAMED_CHARS)
        limit = self._context.store.settings.max_history_bytes
        is_small = len(result) <= _TINY_BYTES or size * (1 + self._others) <= limit * _SMALL_SHARE
        reserve = max(_RESERVE_BYTES, 0 if is_small and not self._others else round(limit * _SHARED_RESERVE))
        left = max(limit - reserve - step.get("history_bytes", 0), 0)
        if is_small and size * _MOST_CODEC_GROWTH <= left:
            return size, None
        growth = await self._codec_growth(result)
        refusal = (
            f"The answer is {len(result):,} bytes and cannot be delivered, so it was not charged. The run's "
            f"history had room for {left:,} more of Temporal's {limit:,} bytes, which steps that run "
            "together share. Ask for less, continue as new, or give the data converter an `external_storage`."
        )
        if size * growth > left:
            raise InvalidRequest(refusal)
        return size, SharedRoom(round(left / growth) - size, self._waited(admission), refusal)

    def _waited(self, admission: Admission) -> float:
        """The seconds from the step's scheduling to its admission. Too few would miss some answers."""
        info = activity.info()
        # A busy worker begins a step well after Temporal has dated its start, but its clock may be behind.
        began_at = max(info.started_time.timestamp(), time.time() - (time.monotonic() - self._began))
        return began_at - info.scheduled_time.timestamp() + admission.at - self._began

    async def _check_payload(self, result: bytes) -> None:
        """For a `@metered` activity whose caller does not know that, and so cannot read a result in parts."""
        if len(result) * _MOST_CODEC_GROWTH <= _USUAL_PAYLOAD_LIMIT:
            return
        service, limit = self._context.client.workflow_service, _USUAL_PAYLOAD_LIMIT
        with suppress(RPCError):
            question = DescribeNamespaceRequest(namespace=activity.info().namespace)
            reply = await service.describe_namespace(question, timeout=timedelta(seconds=_LOOKUP_SECONDS))
            limit = reply.namespace_info.limits.blob_size_limit_error or limit
        if (size := round(len(result) * await self._codec_growth(result))) > limit:
            raise InvalidRequest(
                f"The result is {size:,} bytes and cannot be delivered, so it was not charged. Temporal's "
                f"payload limit is {limit:,}. Return less, or give the data converter an `external_storage`."
            )

    async def _codec_growth(self, result: bytes) -> float:
        """How many times as large the user's codec makes samples of the result. It may shrink them."""
        codec = converter_for(self._context.client).payload_codec
        if codec is None:
            return 1
        starts = range(0, len(result), max(len(result) // _CODEC_SAMPLES, _SAMPLE_BYTES))
        samples = [wire.payload(result[at : at + _SAMPLE_BYTES].decode(errors="ignore")) for at in starts]
        # A codec may change the payloads that it is given, so they are measured first.
        plain = sum(map(Payload.ByteSize, samples))
        return sum(map(Payload.ByteSize, await codec.encode(samples))) / plain
