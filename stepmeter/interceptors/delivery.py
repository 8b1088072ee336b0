"""Turns a step's outcome into its activity's result."""

import base64

from temporalio import activity
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue

from stepmeter.activities.context import WorkerContext
from stepmeter.core import wire
from stepmeter.core.errors import DatabaseUnavailable, InvalidRequest
from stepmeter.core.wire import Outcome
from stepmeter.ledger.admission import Attempt

_MAX_LOCAL_BYTES = 64_000
"""A workflow task's local results all travel in one message, of at most 4 MiB."""


def deliver(context: WorkerContext, attempt: Attempt, outcome: Outcome) -> RawValue:
    if context.is_searchable:
        outcome["searchable"] = True
    result = _payload(attempt, outcome)
    is_kept = outcome["tracked"] and "unrecorded" not in outcome
    room = _MAX_LOCAL_BYTES if is_kept and activity.info().is_local else wire.MAX_PAYLOAD_BYTES
    if len(result.data) <= room or context.has_external_storage:
        return RawValue(result)
    if not outcome["tracked"]:
        raise InvalidRequest(
            f"The answer is {len(result.data):,} bytes, too many for Temporal's payload limit. Lower "
            "`max_tokens`, or give the data converter an `external_storage`."
        )
    if "unrecorded" in outcome:
        raise DatabaseUnavailable(
            "The answer is too long for one payload, and PostgreSQL could not keep it.", retryable=True
        )
    # The answer has been charged, so it must arrive. The workflow reads it from the journal.
    outcome["parts"] = wire.count_parts(wire.dumps(outcome.pop("answer")))
    return RawValue(_payload(attempt, outcome))


def _payload(attempt: Attempt, outcome: Outcome) -> Payload:
    if attempt.call.request is not None:
        return wire.payload(outcome)
    # A user's own result stays as they returned it, also in the Temporal UI. The receipt rides in metadata.
    answer = outcome.get("answer")
    result = Payload.FromString(base64.b64decode(answer["payload"])) if answer else wire.payload(None)
    rest = {name: value for name, value in outcome.items() if name != "answer"}
    result.metadata[wire.OUTCOME_METADATA] = wire.dumps(rest).encode()
    return result
