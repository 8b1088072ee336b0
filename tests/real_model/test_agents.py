"""Existing code on a real model. Token counts are held against the server's own."""

import pytest
from pydantic_ai import Agent
from pydantic_ai.durable_exec.temporal import AgentPlugin, PydanticAIPlugin, TemporalDurability
from temporalio import workflow
from temporalio.client import Client

from stepmeter import StepmeterPlugin, bill_to
from tests.integrations.test_frameworks import closing_connections  # noqa: F401 - a fixture
from tests.real_model.test_steps import FRANCE
from tests.runner import until

pytestmark = [pytest.mark.stepmeter(meter_sdk_calls=True), pytest.mark.usefixtures("closing_connections")]


@workflow.defn(sandboxed=False)
class TwoQuestions:
    agent = None

    @workflow.run
    async def run(self) -> list[str]:
        with bill_to("acme"):
            # Two runs, because llama.cpp's Responses API refuses the history as Pydantic AI writes it.
            return [
                (await self.agent.run(each)).output for each in (FRANCE, FRANCE.replace("France", "Italy"))
            ]


async def ignore(context, events):
    async for _ in events:
        pass


@pytest.mark.parametrize("api", ["openai", "openai-chat", "anthropic"])
@pytest.mark.parametrize("handler", [None, ignore], ids=["whole", "streamed"])
async def test_a_pydantic_ai_agent_is_metered(
    serve, meter, books, charged, stepmeter_env, stepmeter_temporal, monkeypatch, api, handler
):
    for name, value in (stepmeter_env | {"PYDANTIC_AI_NO_VERSION_CHECK": "1"}).items():
        monkeypatch.setenv(name, value)
    agent = Agent(
        f"{api}:smollm2",
        name="geographer",
        model_settings={"max_tokens": 30},
        capabilities=[TemporalDurability(event_stream_handler=handler)],
    )
    monkeypatch.setattr(TwoQuestions, "agent", agent)
    client = await Client.connect(
        stepmeter_temporal.address, plugins=[PydanticAIPlugin(), StepmeterPlugin(meter)]
    )

    france, italy = await (await serve(TwoQuestions, client=client, plugins=[AgentPlugin(agent)])).run(
        TwoQuestions
    )

    assert ("Paris" in france, "Rome" in italy) == (True, True)
    await until(books.rows)
    charged(2)
