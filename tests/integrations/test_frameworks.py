"""Each agent framework, unchanged, with its plugin before and after Stepmeter's."""

from datetime import timedelta

import httpx2
import pytest
from temporalio import activity, workflow
from temporalio.client import Client, WorkflowFailureError
from temporalio.worker import Replayer

from stepmeter import QuotaExceeded, StepmeterPlugin, ToolCall, Usage, bill_to
from stepmeter.testing import Answer
from tests.integrations.calls import CLAUDE, GPT, NO_CERTIFICATES, QUICKLY, ask
from tests.runner import events, until

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)

TIMING = {"start_to_close_timeout": timedelta(seconds=60), "retry_policy": QUICKLY}


def with_pydantic_ai(look_up):
    temporal = pytest.importorskip("pydantic_ai.durable_exec.temporal")
    from pydantic_ai import Agent
    from pydantic_ai.models.fallback import FallbackModel

    async def ignore(context, stream):
        async for _ in stream:
            pass

    # The handler makes its model calls streams.
    durability = temporal.TemporalDurability(activity_config=TIMING, event_stream_handler=ignore)
    model = FallbackModel(f"openai:{GPT}", f"openai-chat:{GPT}")
    agent = Agent(model, name="support", tools=[look_up], capabilities=[durability])

    async def run(question):
        return (await agent.run(question)).output

    return run, temporal.PydanticAIPlugin(), {"plugins": [temporal.AgentPlugin(agent)]}


def with_openai_agents(look_up):
    temporal = pytest.importorskip("temporalio.openai_agents")
    from agents import Agent, Runner

    look_up = activity.defn(look_up)

    async def run(question):
        agent = Agent(
            name="Support", model=GPT, tools=[temporal.workflow.activity_as_tool(look_up, **TIMING)]
        )
        message = {"role": "user", "content": [{"type": "input_text", "text": question}]}
        return (await Runner.run(agent, [message])).final_output

    return (
        run,
        temporal.OpenAIAgentsPlugin(temporal.ModelActivityParameters(**TIMING)),
        {"activities": [look_up]},
    )


def think(state):
    """A blocking node, which the plugin runs on a thread."""
    from langchain_openai import ChatOpenAI

    return {"text": ChatOpenAI(model=GPT).invoke(state["text"]).tool_calls[0]["args"]["topic"]}


async def use_tool(state):
    return {"text": await Agentic.look_up(state["text"])}


async def reply(state):
    from langchain_anthropic import ChatAnthropic

    return {"text": "".join([part.text async for part in ChatAnthropic(model=CLAUDE).astream(state["text"])])}


def with_langgraph(look_up):
    temporal = pytest.importorskip("temporalio.langgraph")
    from langgraph.graph import START, StateGraph

    builder, before = StateGraph(dict), START
    for node in (think, use_tool, reply):
        builder.add_node(node, metadata={"execute_in": "activity", **TIMING}).add_edge(before, node.__name__)
        before = node.__name__

    async def run(question):
        return (await temporal.graph("support").compile().ainvoke({"text": question}))["text"]

    return run, temporal.LangGraphPlugin(graphs={"support": builder}), {}


@workflow.defn(sandboxed=False)
class Agentic:
    agent = look_up = None

    @workflow.run
    async def run(self, budget: int) -> str:
        with bill_to("acme", budget=budget):
            return await Agentic.agent("Where is my order?")


@pytest.fixture
async def closing_connections(monkeypatch):
    """The frameworks leave their HTTP clients to the garbage collector, which warns."""
    made = []
    for kind in (httpx2.HTTPTransport, httpx2.AsyncHTTPTransport):

        def init(self, *args, original=kind.__init__, **options):
            original(self, *args, **options | {"verify": NO_CERTIFICATES})
            made.append(self)

        monkeypatch.setattr(kind, "__init__", init)
    yield
    for each in made:
        await each.aclose() if isinstance(each, httpx2.AsyncHTTPTransport) else each.close()


def respond(request):
    if "Where is my order?" in str(request.body) and "At the depot" not in str(request.body):
        return Answer(tool_calls=[ToolCall("call_1", "look_up", {"topic": "orders"})], usage=Usage(10, 1))
    return Answer("At the depot" if request.prompt == "orders" else "It is near.", usage=Usage(10, 1))


@pytest.mark.parametrize("order", [1, -1], ids=["ours first", "theirs first"])
@pytest.mark.parametrize("framework", [with_pydantic_ai, with_openai_agents, with_langgraph])
async def test_an_agent_and_its_tools_are_metered_and_refused(
    closing_connections, framework, order, serve, sdk, meter, stand_in, books, stepmeter_temporal, monkeypatch
):
    async def look_up(topic: str) -> str:
        """Asks a model itself, and fails once after the answer."""
        found = await ask(sdk("messages"), "messages", topic)
        if activity.info().attempt == 1:
            raise RuntimeError("The first attempt fails after its call.")
        return found

    agent, theirs, options = framework(look_up)
    monkeypatch.setattr(Agentic, "agent", agent)
    monkeypatch.setattr(Agentic, "look_up", look_up)
    plugins = [StepmeterPlugin(meter), theirs][::order]
    runner = await serve(
        Agentic, client=await Client.connect(stepmeter_temporal.address, plugins=plugins), **options
    )
    stand_in.responder = respond

    handle = await runner.start(Agentic, 10)
    assert await handle.result() == "It is near."
    assert ((await meter.quota("acme").status()).used, len(stand_in.requests)) == (3, 3)
    await until(lambda: books.counters() == (3, 0))
    assert sum(row["input_tokens"] for row in books.rows()) == 30
    await Replayer(workflows=[Agentic], plugins=[theirs]).replay_workflow(await handle.fetch_history())

    # The first call is refused, then the tool's, then the last.
    for budget in range(3):
        stand_in.requests.clear()
        handle = await runner.start(Agentic, budget)
        with pytest.raises(WorkflowFailureError) as failure:
            await handle.result()
        refusal = QuotaExceeded.find(failure.value)
        assert (refusal.budget, refusal.used, len(stand_in.requests)) == ("workflow", budget, budget)
        last = (await events(handle, "activity_task_started"))[-1]
        assert last.activity_task_started_event_attributes.attempt == 1
    assert await meter.audit() == []
