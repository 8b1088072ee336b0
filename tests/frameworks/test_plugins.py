"""ADK, Strands and google-genai in a workflow, through Temporal's own plugins."""

from datetime import timedelta

import pytest
from temporalio import workflow
from temporalio.client import Client, WorkflowFailureError

from stepmeter import QuotaExceeded, StepmeterPlugin, Usage, bill_to
from stepmeter.testing import Answer
from tests.books import spend
from tests.integrations.clouds import GEMINI, NOVA
from tests.runner import events, until

with workflow.unsafe.imports_passed_through():
    from google import adk, genai
    from google.adk.runners import InMemoryRunner
    from strands.models.bedrock import BedrockModel
    from temporalio.google_adk import GoogleAdkPlugin, TemporalModel
    from temporalio.google_genai import GoogleGenAIPlugin, TemporalAsyncClient
    from temporalio.strands_agents import StrandsPlugin, TemporalAgent

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)


@workflow.defn
class WithAdk:
    @workflow.run
    async def run(self, organization: str) -> str:
        runner = InMemoryRunner(agent=adk.Agent(name="support", model=TemporalModel(GEMINI)), app_name="app")
        session = await runner.session_service.create_session(app_name="app", user_id="ann")
        message = genai.types.Content(role="user", parts=[genai.types.Part(text="Hello")])
        with bill_to(organization):
            said = [
                e async for e in runner.run_async(user_id="ann", session_id=session.id, new_message=message)
            ]
        return said[-1].content.parts[0].text


@workflow.defn
class WithGenai:
    @workflow.run
    async def run(self, organization: str) -> str:
        with bill_to(organization):
            return (await TemporalAsyncClient().models.generate_content(model=GEMINI, contents="Hello")).text


@workflow.defn
class WithStrands:
    @workflow.run
    async def run(self, organization: str) -> str:
        agent = TemporalAgent(model="nova", start_to_close_timeout=timedelta(seconds=60))
        with bill_to(organization):
            return str(await agent.invoke_async("Hello")).strip()


PLUGINS = {
    WithAdk: (GEMINI, GoogleAdkPlugin),
    WithGenai: (GEMINI, lambda: GoogleGenAIPlugin(genai.Client())),
    WithStrands: (NOVA, lambda: StrandsPlugin(models={"nova": lambda: BedrockModel(model_id=NOVA)})),
}


@pytest.mark.parametrize("order", [1, -1], ids=["ours first", "theirs first"])
@pytest.mark.parametrize("agent", PLUGINS)
async def test_a_funded_customer_pays_and_a_broke_one_is_refused(
    agent, order, serve, meter, stand_in, books, stepmeter_temporal
):
    model, theirs = PLUGINS[agent]
    client = await Client.connect(
        stepmeter_temporal.address, plugins=[StepmeterPlugin(meter), theirs()][::order]
    )
    runner = await serve(agent, client=client)
    stand_in.script(Answer("It is near.", usage=Usage(30, 4)))

    assert await runner.run(agent, "acme") == "It is near."
    [row] = await until(books.rows)
    assert (row["model"], row["credits"], row["input_tokens"], row["output_tokens"]) == (model, 1, 30, 4)

    await spend(meter, 100, "broke")
    handle = await runner.start(agent, "broke")
    with pytest.raises(WorkflowFailureError) as failure:
        await handle.result()
    assert (QuotaExceeded.find(failure.value).organization_id, len(stand_in.requests)) == ("broke", 1)
    [started] = await events(handle, "activity_task_started")
    assert started.activity_task_started_event_attributes.attempt == 1
