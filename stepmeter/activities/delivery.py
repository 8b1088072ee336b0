"""Turns a step's outcome into its activity's result."""

import base64

from temporalio import activity
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue
from temporalio.converter import ExternalStorage

from stepmeter.core import wire
from stepmeter.core.errors import DatabaseUnavailable, InvalidRequest
from stepmeter.ledger.step import Charge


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
    is_kept = charge.is_tracked and charge.unrecorded is None
    room = step.get("room", wire.MAX_PAYLOAD_BYTES) if is_kept else wire.MAX_PAYLOAD_BYTES
    if len(result.data) <= room or is_stored(len(result.data), storage):
        return RawValue(result)
    if not charge.is_tracked:
        raise InvalidRequest(
            f"The answer is {len(result.data):,} bytes, too many for Temporal's payload limit. Lower "
            "`max_tokens`, or give the data converter an `external_storage`."
        )
    if not is_kept:
        raise DatabaseUnavailable(
            "The answer is too long for one payload, and PostgreSQL could not keep it.", retryable=True
        )
    # The answer has been charged, so it must arrive. The workflow reads it from the journal.
    head["parts"] = wire.count_parts(charge.answer.encoded.decode())
    return wire.pack(head) if own is None else RawValue(_with_outcome(wire.payload(None), head))


def is_stored(size: int, storage: ExternalStorage | None) -> bool:
    """Whether a result of this size goes to external storage, and not into the history."""
    return storage is not None and size >= min(storage.payload_size_threshold, wire.MAX_PAYLOAD_BYTES)


def _with_outcome(result: Payload, head: wire.Outcome) -> Payload:
    """A user's own result stays as they returned it, also in the Temporal UI. The receipt rides along."""
    result.metadata[wire.OUTCOME_METADATA] = wire.dumps(head).encode()
    return result
