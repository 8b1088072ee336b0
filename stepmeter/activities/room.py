"""Decides, before an answer is charged, whether Temporal can carry it to its workflow.

Temporal terminates a run whose history grows too large, and no workflow can catch that.
"""

import asyncio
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
from stepmeter.activities.delivery import is_stored
from stepmeter.activities.headers import converter_for
from stepmeter.activities.publisher import MAX_STREAMED_CHARS
from stepmeter.core import wire
from stepmeter.core.errors import InvalidRequest, StepmeterError
from stepmeter.core.isolation import failing_alone
from stepmeter.db import steps
from stepmeter.ledger.attempt import Caller
from stepmeter.ledger.step import Admission, Answer, Request

_RESERVE_BYTES = 200_000
"""What is left of the history, for the workflow to handle the error and to continue as new."""
_USUAL_PAYLOAD_LIMIT = 2 * 2**20
_PART_EVENT_BYTES = 1_500
_STREAM_COPIES = 4
"""Streamed text is also in signals and in a reader's updates, in base64."""
_MOST_CODEC_GROWTH = 2
_CODEC_SAMPLES = 8
_SAMPLE_BYTES = 250_000
_LOOKUP_SECONDS = 2.0

_arriving: dict[tuple[str, str], int] = {}
"""By run id and step key: the sizes of the large answers that this process is about to charge."""


class Room:
    """The room that one attempt's answer needs. It is taken before the charge, and given back after it."""

    def __init__(
        self, context: WorkerContext, step: wire.Step | None, request: Request, caller: Caller
    ) -> None:
        self._context, self._step, self._caller = context, step, caller
        self._name = (request.origin.run_id, request.step_key)
        self._began = time.monotonic()
        self._codec_growth: float | None = None

    async def take(self, admission: Admission, answer: Answer) -> Answer:
        """Returns the answer to charge, or raises `InvalidRequest` if it cannot be delivered."""
        own = (answer.content or {}).get("payload")
        # A `@metered` result travels as it is, and is in base64 only when it is sent in parts.
        result = answer.encoded if own is None else base64.b64decode(own)
        if is_stored(len(result), self._context.client.data_converter.external_storage):
            return answer
        try:
            await self._check(answer, result)
        except InvalidRequest:
            self.give_back()
            # The provider bills it all the same.
            await self._context.ledger.journal.note_uncharged(admission, answer)
            raise
        comes_in_parts = self._step is not None and len(result) > wire.MAX_PAYLOAD_BYTES
        return replace(answer, needs_journal=True) if comes_in_parts else answer

    def give_back(self) -> None:
        _arriving.pop(self._name, None)

    async def _check(self, answer: Answer, result: bytes) -> None:
        if self._step is None:
            return await self._check_payload(result)
        size = len(result)
        if size > self._step.get("room", wire.MAX_PAYLOAD_BYTES):
            result = answer.encoded
            # A part is JSON inside JSON, so its quotes and backslashes are escaped again.
            size = len(result) + result.count(b'"') + result.count(b"\\")
            size += _PART_EVENT_BYTES * wire.count_parts(result)
        if "stream" in self._step:
            size += _STREAM_COPIES * min(len(result), MAX_STREAMED_CHARS)
        await self._check_history(result, size)
        if size >= wire.LARGE_BYTES and self._context.client.data_converter.external_storage is None:
            await self._check_history(result, size + await self._others(size))

    async def _check_history(self, result: bytes, size: int) -> None:
        assert self._step is not None
        limit = self._context.store.settings.max_history_bytes
        left = max(limit - _RESERVE_BYTES - self._step.get("history_bytes", 0), 0)
        if size * _MOST_CODEC_GROWTH > left and (needed := await self._encoded(result, size)) > left:
            raise InvalidRequest(
                f"The answer is {len(result):,} bytes and cannot be delivered, so it was not charged. The "
                f"run's history has room for {left:,} more of Temporal's {limit:,} bytes, and its answers "
                f"need {needed:,}. Ask for less, continue as new, or give the data converter an "
                "`external_storage`."
            )

    async def _others(self, size: int) -> int:
        """The bytes of the answers that the run has been given since the workflow scheduled this step."""
        run_id, info = self._name[0], activity.info()
        ahead = {name[1]: each for name, each in _arriving.copy().items() if name[0] == run_id}
        ahead.pop(self._name[1], None)
        _arriving[self._name] = size
        seconds = (info.started_time - info.scheduled_time).total_seconds() + time.monotonic() - self._began
        charged = 0
        # A database that is slow or down must not cost an answer that most likely fits.
        with failing_alone("add up the answers of a run"), suppress(TimeoutError, StepmeterError):
            async with asyncio.timeout(min(_LOOKUP_SECONDS, self._caller.seconds_left() / 2)):
                database, counted = self._context.store.database, [*ahead, self._name[1]]
                charged = await steps.recent_answer_bytes(database, run_id, seconds, counted)
        return charged + sum(ahead.values())

    async def _check_payload(self, result: bytes) -> None:
        """For a `@metered` activity whose caller does not know that, and so cannot read a result in parts."""
        if len(result) * _MOST_CODEC_GROWTH <= _USUAL_PAYLOAD_LIMIT:
            return
        service, limit = self._context.client.workflow_service, _USUAL_PAYLOAD_LIMIT
        with suppress(RPCError):
            question = DescribeNamespaceRequest(namespace=activity.info().namespace)
            reply = await service.describe_namespace(question, timeout=timedelta(seconds=_LOOKUP_SECONDS))
            limit = reply.namespace_info.limits.blob_size_limit_error or limit
        if (size := await self._encoded(result, len(result))) > limit:
            raise InvalidRequest(
                f"The result is {size:,} bytes and cannot be delivered, so it was not charged. Temporal's "
                f"payload limit is {limit:,}. Return less, or give the data converter an `external_storage`."
            )

    async def _encoded(self, result: bytes, size: int) -> int:
        """What the user's codec makes of `size` bytes, going by samples of the result. It may shrink them."""
        codec = converter_for(self._context.client).payload_codec
        if codec is None:
            return size
        if self._codec_growth is None:
            starts = range(0, len(result), max(len(result) // _CODEC_SAMPLES, _SAMPLE_BYTES))
            samples = [wire.payload(result[at : at + _SAMPLE_BYTES].decode(errors="ignore")) for at in starts]
            # A codec may change the payloads that it is given, so they are measured first.
            plain = sum(map(Payload.ByteSize, samples))
            self._codec_growth = sum(map(Payload.ByteSize, await codec.encode(samples))) / plain
        return round(size * self._codec_growth)
