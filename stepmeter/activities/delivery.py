"""Turns a step's outcome into its activity's result, and serves an answer that is too long in parts."""

import asyncio
import base64
import sys

from temporalio import activity
from temporalio.api.common.v1 import Payload
from temporalio.client import Client
from temporalio.common import RawValue
from temporalio.converter import ExternalStorage

from stepmeter.activities.history import earlier_results
from stepmeter.core import wire
from stepmeter.core.errors import InvalidRequest, StepmeterError
from stepmeter.ledger.journal import Journal
from stepmeter.ledger.step import Charge

_KEPT_SECONDS = 60


def deliver(
    charge: Charge, step: wire.Step | None, storage: ExternalStorage | None, *, is_searchable: bool
) -> RawValue:
    """Without a `step`, the caller expects nothing but the activity's own result."""
    head, own = charge.head(), (charge.answer.content or {}).get("payload")
    if step is None:
        return RawValue(Payload.FromString(base64.b64decode(own or "")))
    if activity.info().activity_type == wire.LLM:
        head["reads_edits"] = True
    if is_searchable:
        head["searchable"] = True
    if own is None:
        result = Payload(metadata={"encoding": b"json/plain"}, data=charge.encoded(head))
    else:
        result = _with_outcome(Payload.FromString(base64.b64decode(own)), head)
    if charge.answer.needs_journal and not charge.is_tracked:
        raise InvalidRequest(
            f"The answer is {len(result.data):,} bytes, too many for Temporal's payload limit. Lower "
            "`max_tokens`, or give the data converter an `external_storage`."
        )
    is_kept, size = charge.is_tracked and charge.unrecorded is None, len(result.data)
    if not is_kept or size <= step.get("room", wire.MAX_PAYLOAD_BYTES) or size >= stored_from(storage):
        return RawValue(result)
    # The answer has been charged, so it must arrive. The workflow reads it from the journal.
    head["parts"] = wire.count_parts(charge.answer.encoded.decode())
    return wire.pack(head) if own is None else RawValue(_with_outcome(wire.payload(None), head))


def stored_from(storage: ExternalStorage | None) -> int:
    """The size from which a result goes to external storage, and not into the history."""
    return sys.maxsize if storage is None else min(storage.payload_size_threshold, wire.MAX_PAYLOAD_BYTES)


def _with_outcome(result: Payload, head: wire.Outcome) -> Payload:
    """A user's own result stays as they returned it, also in the Temporal UI. The receipt rides along."""
    result.metadata[wire.OUTCOME_METADATA] = wire.dumps(head).encode()
    return result


class LongAnswers:
    """Fetches an answer once, and remembers its parts until the last is read or nobody asks for a minute."""

    def __init__(self, journal: Journal, client: Client) -> None:
        self._journal, self._client = journal, client
        self._opened: dict[tuple[str | None, str, str], tuple[dict[int, RawValue], asyncio.TimerHandle]] = {}

    async def part(self, organization_id: str, step_key: str, number: int) -> RawValue:
        name = (activity.info().workflow_run_id, organization_id, step_key)
        parts, expiry = self._opened.pop(name, ({}, None))
        if expiry:
            expiry.cancel()
        parts = parts if number in parts else await self._fetch(*name[1:])
        if number not in parts:
            raise StepmeterError("The step's answer was too long for one payload, and is no longer kept.")
        if number + 1 in parts:
            expiry = asyncio.get_running_loop().call_later(_KEPT_SECONDS, self._opened.pop, name, None)
            self._opened[name] = parts, expiry
        return parts.pop(number)

    async def _fetch(self, organization_id: str, step_key: str) -> dict[int, RawValue]:
        if charge := await self._journal.kept(organization_id, step_key):
            text = charge.answer.encoded.decode()
            return {number: wire.pack(wire.part(text, number)) for number in range(wire.count_parts(text))}
        # The run has been reset since, so the parts are in the history of the run that first read them.
        earlier = earlier_results(self._client, {"organization_id": organization_id, "step_key": step_key})
        return {argument["part"]: result async for argument, result in earlier}
