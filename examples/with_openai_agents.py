"""An agent of the OpenAI Agents SDK, metered. Only `main` knows of Stepmeter."""

import asyncio
from datetime import timedelta

from agents import Agent, Runner
from temporalio import activity, workflow
from temporalio.openai_agents import OpenAIAgentsPlugin
from temporalio.openai_agents.workflow import activity_as_tool


@activity.defn
async def find_order(order_id: str) -> str:
    """Looks up where an order is."""
    return f"Order {order_id} left the warehouse on Monday."


@workflow.defn
class Support:
    @workflow.run
    async def run(self, question: str) -> str:
        agent = Agent(
            name="Support",
            model="gpt-6-luna",
            instructions="You answer questions about orders.",
            tools=[activity_as_tool(find_order, start_to_close_timeout=timedelta(seconds=30))],
        )
        # Temporal's plugin garbles a plain string from openai 3.67 on, with or without Stepmeter.
        message = {"role": "user", "content": [{"type": "input_text", "text": question}]}
        return (await Runner.run(agent, [message])).final_output


async def main() -> None:
    from examples.serving import serving
    from stepmeter import bill_to

    plugins = [OpenAIAgentsPlugin()]
    async with serving([Support], [find_order], plugins, meter_sdk_calls=True) as (meter, start):
        with bill_to("acme"):
            handle = await start(Support.run, "Where is order 1042?")
        print(await handle.result())
        print(f"Credits used: {(await meter.quota('acme').status()).used}")


if __name__ == "__main__":
    asyncio.run(main())
