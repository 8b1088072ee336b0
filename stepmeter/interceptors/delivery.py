"""Turns a step's outcome into its activity's result."""

import base64

from temporalio import activity
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue

from stepmeter.core import wire
from stepmeter.core.errors import DatabaseUnavailable, InvalidRequest
from stepmeter.ledger.step import Charge

_MAX_LOCAL_BYTES = 64_000
"""A workflow task's local results all travel in one message, of at most 4 MiB."""


def deliver(charge: Charge, *, is_searchable: bool, has_external_storage: bool) -> RawValue:
    head, own = charge.head(), (charge.answer.content or {}).get("payload")
    if is_searchable:
        head["searchable"] = True
    if own is None:
        result = Payload(metadata={"encoding": b"json/plain"}, data=charge.encoded(head))
    else:
        result = _with_outcome(Payload.FromString(base64.b64decode(own)), head)
    is_kept = charge.is_tracked and charge.unrecorded is None
    room = _MAX_LOCAL_BYTES if is_kept and activity.info().is_local else wire.MAX_PAYLOAD_BYTES
    if len(result.data) <= room or has_external_storage:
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


def _with_outcome(result: Payload, head: wire.Outcome) -> Payload:
    """A user's own result stays as they returned it, also in the Temporal UI. The receipt rides along."""
    result.metadata[wire.OUTCOME_METADATA] = wire.dumps(head).encode()
    return result
