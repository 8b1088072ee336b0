"""A LangGraph graph, metered. Only `main` knows of Stepmeter."""

import asyncio
from datetime import timedelta

from temporalio import workflow

with workflow.unsafe.imports_passed_through():
    from langchain_anthropic import ChatAnthropic
    from langgraph.graph import START, StateGraph
    from temporalio.langgraph import LangGraphPlugin, graph
    from typing_extensions import TypedDict


class State(TypedDict):
    text: str


async def draft(state: State) -> State:
    reply = await ChatAnthropic(model="claude-haiku-5-5").ainvoke(f"Answer this customer: {state['text']}")
    return {"text": reply.text}


async def shorten(state: State) -> State:
    reply = await ChatAnthropic(model="claude-haiku-5-5").ainvoke(f"Shorten this: {state['text']}")
    return {"text": reply.text}


def support_graph() -> StateGraph:
    builder = StateGraph(State)
    for node in (draft, shorten):
        builder.add_node(
            node, metadata={"execute_in": "activity", "start_to_close_timeout": timedelta(seconds=60)}
        )
    return builder.add_edge(START, "draft").add_edge("draft", "shorten")


@workflow.defn
class Support:
    @workflow.run
    async def run(self, question: str) -> str:
        return (await graph("support").compile().ainvoke({"text": question}))["text"]


async def main() -> None:
    from examples.serving import serving
    from stepmeter import bill_to

    plugin = LangGraphPlugin(graphs={"support": support_graph()})
    async with serving([Support], plugins=[plugin], meter_sdk_calls=True) as (meter, start):
        with bill_to("acme"):
            handle = await start(Support.run, "Where is order 1042?")
        print(await handle.result())
        print(f"Credits used: {(await meter.quota('acme').status()).used}")


if __name__ == "__main__":
    # LangGraph's plugin names each node by its module, which must not be `__main__`.
    from examples import with_langgraph

    asyncio.run(with_langgraph.main())
