"""The one-step workflow behind `invoke`."""

from functools import cache

from pydantic import TypeAdapter
from temporalio import workflow
from temporalio.common import RawValue

from stepmeter.core import wire
from stepmeter.workflows.blocks import assume
from stepmeter.workflows.execution import execute_step
from stepmeter.workflows.options import Execution
from stepmeter.workflows.payer import adopted


@cache
def execution_format() -> TypeAdapter[Execution]:
    return TypeAdapter(Execution)


@workflow.defn(name=wire.INVOKE, sandboxed=False)
class Invoke:
    def __init__(self) -> None:
        self._answer = ""

    @workflow.run
    async def run(self, call: RawValue) -> RawValue:
        given = wire.unpack(call)
        assume(adopted(given["payer"]))
        execution = execution_format().validate_python(given["execution"])
        outcome = await execute_step(wire.LLM, given["request"], execution, given.get("key"))
        result = wire.pack(outcome)
        if len(result.payload.data) <= wire.MAX_PAYLOAD_BYTES:
            return result
        self._answer = wire.dumps(outcome.pop("answer"))
        return wire.pack({**outcome, "parts": wire.count_parts(self._answer)})

    @workflow.query(name=wire.ANSWER_PART_QUERY)
    def answer_part(self, number: int) -> RawValue:
        return wire.pack(wire.part(self._answer, number))
