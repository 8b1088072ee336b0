"""The one-step workflow behind `invoke`. Workflows in other languages call it as a child.

It takes two forms of input. `contract.py` has the published one. The other is what Python's `invoke` sends,
which can carry Temporal's own options, and whose result is the step's outcome as it is.
"""

from collections.abc import Callable, Coroutine
from functools import cache, wraps
from typing import Any

from pydantic import TypeAdapter
from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue

from stepmeter.core import checks, wire
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.nesting import nests_deeper
from stepmeter.workflows import requests
from stepmeter.workflows.blocks import assume
from stepmeter.workflows.contract import InvokeInput
from stepmeter.workflows.execution import execute_step
from stepmeter.workflows.options import Execution
from stepmeter.workflows.payer import adopted

_Run = Callable[["Invoke", RawValue], Coroutine[Any, Any, RawValue]]

_ONE_OBJECT = f"The workflow {wire.INVOKE} takes one argument, which is a JSON object."
_PYTHONS_FIELDS = {"payer", "request", "execution"}
# Temporal's own encodings that are not JSON. Any other is a codec's, which another worker may have.
_NOT_JSON = (None, b"binary/null", b"binary/plain", b"binary/protobuf", b"json/protobuf")
_MOST_LEVELS = 100


@cache
def execution_format() -> TypeAdapter[Execution]:
    return TypeAdapter(Execution)


def _with_one_argument(run: _Run) -> _Run:
    """Temporal would take the `TypeError` of a wrong number of arguments for a bug, and retry for ever."""

    @wraps(run)
    async def checked(self: "Invoke", *arguments: Any) -> RawValue:
        if len(arguments) != 1:
            raise InvalidRequest(_ONE_OBJECT)
        return await run(self, arguments[0])

    return checked


@workflow.defn(name=wire.INVOKE, sandboxed=False)
class Invoke:
    def __init__(self) -> None:
        self._answer = ""

    @workflow.run
    @_with_one_argument
    async def run(self, call: RawValue) -> RawValue:
        given = _object_in(call)
        if given.keys() >= _PYTHONS_FIELDS:
            return await self._for_python(given)
        if nests_deeper(given, _MOST_LEVELS):
            raise InvalidRequest(f"The input is nested more than {_MOST_LEVELS} levels deep.")
        asked = InvokeInput.read(given)
        assume(asked.payer())
        result = asked.result(await execute_step(wire.LLM, *asked.step()))
        if len(data := result.encode()) <= wire.MAX_PAYLOAD_BYTES:
            return RawValue(Payload(metadata={"encoding": b"json/plain"}, data=data))
        self._answer = result
        return wire.pack({"parts": wire.count_parts(result)})

    async def _for_python(self, given: dict[str, Any]) -> RawValue:
        try:
            checks.organization_id(given["payer"]["organization_id"])
            requests.id_text(requests.as_json(given["request"]))
            assume(adopted(given["payer"]))
            execution = execution_format().validate_python(given["execution"])
        except (AttributeError, KeyError, TypeError, ValueError):
            raise InvalidRequest(
                "`payer`, `request` and `execution` are for Python's `invoke` alone. Give the input "
                "`organization_id`, `model` and `prompt`."
            ) from None
        outcome = await execute_step(wire.LLM, given["request"], execution, given.get("key"))
        result = wire.pack(outcome)
        if len(result.payload.data) <= wire.MAX_PAYLOAD_BYTES:
            return result
        self._answer = wire.dumps(outcome.pop("answer"))
        return wire.pack({**outcome, "parts": wire.count_parts(self._answer)})

    @workflow.query(name=wire.ANSWER_PART_QUERY)
    def answer_part(self, number: int) -> RawValue:
        return wire.pack(wire.part(self._answer, number))


def _object_in(call: RawValue) -> dict[str, Any]:
    try:
        given = None if call.payload.metadata.get("encoding") in _NOT_JSON else wire.unpack(call)
    except (ValueError, RecursionError):
        given = None
    if not isinstance(given, dict):
        raise InvalidRequest(_ONE_OBJECT)
    return given
