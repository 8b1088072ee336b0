"""A tool loop on OpenAI's own SDK. Of Stepmeter it knows only who pays."""

import json
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

from openai import AsyncOpenAI
from temporalio import activity, workflow
from temporalio.common import RetryPolicy

from stepmeter import bill_to

_MAX_TURNS = 5
_TOOLS = {
    "find_order": {"7731": "Shipped on Monday as parcel PX-204."},
    "track_parcel": {"PX-204": "Arrives tomorrow."},
}
_PARAMETERS = {"type": "object", "properties": {"key": {"type": "string"}}, "required": ["key"]}


@dataclass
class Errand:
    tools_used: list[str]
    answer: str


@dataclass
class OrderAgent:
    client: AsyncOpenAI
    model: str

    @activity.defn
    async def look_up(self, question: str) -> Errand:
        tools: Any = [
            {"type": "function", "function": {"name": n, "parameters": _PARAMETERS}} for n in _TOOLS
        ]
        messages: list[Any] = [{"role": "user", "content": question}]
        used: list[str] = []
        for _ in range(_MAX_TURNS):
            reply = await self.client.chat.completions.create(
                model=self.model, messages=messages, tools=tools
            )
            message = reply.choices[0].message
            if not message.tool_calls:
                return Errand(used, message.content or "")
            messages.append(message)
            for call in message.tool_calls:
                assert call.type == "function"
                used.append(call.function.name)
                found = _TOOLS[call.function.name].get(
                    json.loads(call.function.arguments)["key"], "Not found."
                )
                messages.append({"role": "tool", "tool_call_id": call.id, "content": found})
        return Errand(used, "I could not find out.")


@workflow.defn
class OrderQuestion:
    @workflow.run
    async def run(self, organization_id: str, question: str) -> Errand:
        with bill_to(organization_id):
            return await workflow.execute_activity_method(
                OrderAgent.look_up,
                question,
                start_to_close_timeout=timedelta(minutes=2),
                retry_policy=RetryPolicy(maximum_attempts=2),
            )
