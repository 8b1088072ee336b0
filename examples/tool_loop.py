"""An agent whose tools are ordinary activities, and whose every model turn is a metered step."""

import asyncio
from datetime import timedelta

from pydantic import BaseModel, ValidationError
from temporalio import activity, workflow
from temporalio.exceptions import ApplicationError

from stepmeter import Message, Tool, ToolCall, bill_to, llm_step

MAX_TURNS = 8


class OrderQuery(BaseModel):
    """Looks up where an order is."""

    order_id: str


@activity.defn
async def find_order(order_id: str) -> str:
    return f"Order {order_id} left the warehouse on Monday."


@workflow.defn
class SupportAgent:
    @workflow.run
    async def run(self, organization_id: str, question: str) -> str:
        conversation = [Message("user", question)]
        # The budget stops a model that never stops asking for tools from draining the organization.
        with bill_to(organization_id, budget=20):
            for turn in range(1, MAX_TURNS + 1):
                answer = await llm_step(
                    conversation,
                    model="anthropic:claude-haiku-5-5",
                    system="You answer questions about orders.",
                    tools=[Tool.from_model("find_order", OrderQuery)],
                    summary=f"Turn {turn}",
                )
                if not answer.tool_calls:
                    return answer.text
                conversation += [answer.message, *await asyncio.gather(*map(self.use, answer.tool_calls))]
        raise ApplicationError(f"The model had no answer after {MAX_TURNS} turns.")

    async def use(self, call: ToolCall) -> Message:
        if call.name != "find_order":
            return Message.tool_result(call, f"There is no tool {call.name}.", is_error=True)
        try:
            query = OrderQuery.model_validate(call.arguments)
        except ValidationError as error:
            return Message.tool_result(call, str(error), is_error=True)
        found = await workflow.execute_activity(
            find_order, query.order_id, start_to_close_timeout=timedelta(seconds=30)
        )
        return Message.tool_result(call, found)


async def main() -> None:
    from examples.serving import serving

    async with serving([SupportAgent], [find_order]) as (_, start):
        handle = await start(SupportAgent.run, "acme", "Where is order 1042?")
        print(await handle.result())


if __name__ == "__main__":
    asyncio.run(main())
