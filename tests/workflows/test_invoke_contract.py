"""The published form of `stepmeter.invoke`, as a workflow that knows nothing of Stepmeter calls it."""

import json
import uuid

import pytest
from temporalio import workflow
from temporalio.api.common.v1 import Payload
from temporalio.client import Client, WorkflowFailureError
from temporalio.common import RawValue
from temporalio.exceptions import ApplicationError, ChildWorkflowError
from temporalio.worker import UnsandboxedWorkflowRunner

from stepmeter import ToolCall, Usage, bill_to
from stepmeter.testing import Answer

HELLO = {"organization_id": "acme", "model": "openai:gpt-6-luna", "prompt": "Hello"}


@workflow.defn
class Parent:
    @workflow.run
    async def run(self, queue: str, inputs: list, fails: bool = False) -> list:
        results = []
        for each in inputs:
            try:
                results.append(
                    await workflow.execute_child_workflow("stepmeter.invoke", each, task_queue=queue)
                )
            except ChildWorkflowError as error:
                results.append({"type": error.cause.type, "details": list(error.cause.details)})
        if fails:
            raise ApplicationError("The parent has failed.", non_retryable=True)
        return results


@pytest.fixture
async def call(serve, runner, meter, stepmeter_temporal):
    """Runs `Parent` on a worker without the plugin."""
    plain = await Client.connect(stepmeter_temporal.address)
    foreign = await serve(Parent, client=plain, workflow_runner=UnsandboxedWorkflowRunner())
    return lambda *inputs, fails=False, **options: foreign.run(
        Parent, meter.settings.task_queue, inputs, fails, **options
    )


async def test_the_result_is_plain_json_and_the_charge_is_the_parents(call, meter, stand_in, books):
    stand_in.script(Answer("Hi there", usage=Usage(30, 20)))

    [result] = await call(HELLO | {"user_id": 7, "team": "sales", "system": None}, id="ticket-7")

    assert isinstance(result.pop("response_time_ms"), int)
    assert float(result.pop("cost_usd")) > 0
    assert result.pop("usage").items() >= {"input_tokens": 30, "output_tokens": 20}.items()
    assert result == {
        "text": "Hi there",
        "output": None,
        "tool_calls": [],
        "finish_reason": "stop",
        "refusal": None,
        "message": {"role": "assistant", "content": "Hi there", "tool_calls": [], "native": None},
        "organization_id": "acme",
        "provider": "openai",
        "model": "gpt-6-luna",
        "model_type": "llm",
        "provider_type": "SYSTEM",
        "credential_source": "SYSTEM",
        "credits": 1,
        "summary": None,
    }
    assert books.sql("SELECT user_id, team FROM stepmeter.journal") == [{"user_id": "7", "team": "sales"}]
    assert (await meter.usage.explain("ticket-7")).credits == 1
    assert (await meter.usage.refund("acme", workflow_id="ticket-7")).credits == 1


async def test_a_conversation_goes_on_from_a_results_message(call, stand_in):
    stand_in.script(Answer(tool_calls=[ToolCall("a", "find", {"id": 7})]), '{"found": true}', "No JSON")
    asked = HELLO | {"tools": [{"name": "find", "parameters": {"type": "object", "properties": {}}}]}
    [first] = await call(asked)
    messages = [
        {"role": "user", "content": "Hello"},
        first["message"],
        {"role": "tool", "tool_call_id": "a", "content": "It has left."},
    ]
    schema = {"type": "object", "properties": {"found": {"type": "boolean"}}, "required": ["found"]}
    again = asked | {"prompt": None, "messages": messages, "output_schema": schema}

    second, third = await call(again, again)

    assert first["tool_calls"] == [{"id": "a", "name": "find", "arguments": {"id": 7}}]
    assert second["output"] == {"found": True}
    assert "It has left." in json.dumps(stand_in.requests[1].body)
    assert (third["type"], third["details"][0]["text"]) == ("InvalidOutput", "No JSON")


@pytest.mark.stepmeter(plans={"free": {"credits": 100, "workflow_budget": 2}})
async def test_budgets_count_all_of_a_parents_calls(call):
    *answered, by_plan = await call(HELLO, HELLO, HELLO)
    first, by_input = await call(*[HELLO | {"budget": 1}] * 2)

    assert [each["credits"] for each in (*answered, first)] == [1, 1, 1]
    for refusal, limit in ((by_plan, 2), (by_input, 1)):
        facts = {
            "organization_id": "acme",
            "budget": "workflow",
            "used": limit,
            "limit": limit,
            "renews_at": None,
        }
        assert refusal["type"] == "QuotaExceeded"
        assert refusal["details"][0].items() >= facts.items()


async def test_refund_on_failure_follows_the_parent(call, meter, metered_client):
    asked = HELLO | {"refund_on_failure": True}
    await call(asked)
    with pytest.raises(WorkflowFailureError):
        await call(asked, asked, fails=True)

    await meter.sweep(metered_client)

    assert (await meter.quota("acme").status()).used == 1


async def test_a_parent_in_python_can_name_the_payer_with_bill_to(serve, meter):
    worker = await serve(Parent, workflow_runner=UnsandboxedWorkflowRunner())

    with bill_to("globex"):
        [result] = await worker.run(
            Parent, meter.settings.task_queue, [HELLO | {"organization_id": None}], False
        )

    assert result["organization_id"] == "globex"


async def test_a_result_too_large_for_one_payload_is_read_in_parts(runner, meter, stand_in):
    stand_in.script("word " * 200_000)
    handle = await runner.client.start_workflow(
        "stepmeter.invoke", HELLO, id=uuid.uuid4().hex, task_queue=meter.settings.task_queue
    )

    parts = [await handle.query("answer_part", number) for number in range((await handle.result())["parts"])]

    assert json.loads("".join(parts))["text"] == "word " * 200_000


def raw(data, encoding=b"json/plain"):
    return RawValue(Payload(metadata={"encoding": encoding}, data=data))


async def test_a_bad_input_fails_the_workflow_with_its_cause(runner, meter, stand_in):
    cases = [
        ([], "one argument"),
        ([HELLO, HELLO], "one argument"),
        *(([each], "JSON object") for each in (None, "Hello", [HELLO], b"{}", raw(b"{"), raw(b"\xff"))),
        ([raw(b"[" * 100_000)], "JSON object"),
        ([raw(b'{"tools":' + b"[" * 500 + b"]" * 500 + b"}")], "nested"),
        ([{}], "organization_id"),
        ([HELLO | {"organization_id": ["acme"]}], "organization id"),
        ([HELLO | {"organizationId": "acme"}], "no field `organizationId`"),
        ([HELLO | {"prompt": None}], "`prompt` or `messages`"),
        ([HELLO | {"prompt": 7}], "`prompt`"),
        ([HELLO | {"model": "luna"}], "provider:model"),
        ([HELLO | {"model": "app:ocr"}], "your own work"),
        ([HELLO | {"prompt": None, "messages": [{"role": "judge"}]}], "role"),
        ([HELLO | {"tools": [{"function": {"name": 7}}]}], "name"),
        ([HELLO | {"temperature": float("nan")}], "JSON"),
        ([HELLO | {"timeout_seconds": 1e30}], "`timeout_seconds`"),
        ([HELLO | {"budget": -1}], "`budget`"),
        ([raw(json.dumps(HELLO | {"output_schema": {"const": float("nan")}}).encode())], "JSON"),
        ([{"payer": {}, "request": 1, "execution": 2}], "for Python's `invoke` alone"),
    ]
    for arguments, cause in cases:
        with pytest.raises(WorkflowFailureError) as failure:
            await runner.client.execute_workflow(
                "stepmeter.invoke", args=arguments, id=uuid.uuid4().hex, task_queue=meter.settings.task_queue
            )
        error = failure.value.cause
        assert (error.type, error.non_retryable) == ("InvalidRequest", True), cause
        assert cause in error.message

    assert stand_in.requests == []
