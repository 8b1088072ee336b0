"""A worker with pydantic-ai's Temporal integration."""

import asyncio
import json
import os

from openai import AsyncOpenAI
from pydantic_ai import Agent
from pydantic_ai.durable_exec.temporal import PydanticAIPlugin, TemporalDurability
from pydantic_ai.models.openai import OpenAIResponsesModel
from pydantic_ai.providers.openai import OpenAIProvider

from benchmarks.workers.job import MODEL
from benchmarks.workers.opening import open_meter
from benchmarks.workers.serving import serve
from stepmeter import StepmeterPlugin

_model = OpenAIResponsesModel(MODEL, provider=OpenAIProvider(openai_client=AsyncOpenAI(max_retries=0)))
agent = Agent(_model, name="steps", capabilities=[TemporalDurability()])


async def main() -> None:
    from benchmarks.workers.agent_workflow import WithAgent

    if json.loads(os.environ["BENCH_SETTINGS"])["enforcement"] is None:
        return await serve(WithAgent, plugins=[PydanticAIPlugin()])
    async with open_meter(meter_sdk_calls=True) as meter:
        await serve(WithAgent, plugins=[PydanticAIPlugin(), StepmeterPlugin(meter)])


if __name__ == "__main__":
    asyncio.run(main())
