"""A Pydantic AI agent, metered. Only `main` knows of Stepmeter."""

import asyncio

from pydantic_ai import Agent
from pydantic_ai.durable_exec.temporal import PydanticAIPlugin, PydanticAIWorkflow, TemporalDurability
from temporalio import workflow

agent = Agent(
    "openai:gpt-6-luna",
    name="support",
    instructions="You answer questions about orders.",
    capabilities=[TemporalDurability()],
)


@agent.tool_plain
async def find_order(order_id: str) -> str:
    """Looks up where an order is."""
    return f"Order {order_id} left the warehouse on Monday."


@workflow.defn
class Support(PydanticAIWorkflow):
    __pydantic_ai_agents__ = (agent,)

    @workflow.run
    async def run(self, question: str) -> str:
        return (await agent.run(question)).output


async def main() -> None:
    from examples.serving import serving
    from stepmeter import bill_to

    async with serving([Support], plugins=[PydanticAIPlugin()], meter_sdk_calls=True) as (meter, start):
        with bill_to("acme"):
            handle = await start(Support.run, "Where is order 1042?")
        print(await handle.result())
        print(f"Credits used: {(await meter.quota('acme').status()).used}")


if __name__ == "__main__":
    asyncio.run(main())
