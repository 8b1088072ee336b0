"""A worker with pydantic-ai's Temporal integration. It runs in that peer's environment."""

import asyncio

from openai import AsyncOpenAI
from pydantic_ai import Agent
from pydantic_ai.durable_exec.temporal import PydanticAIPlugin, TemporalDurability
from pydantic_ai.models.openai import OpenAIResponsesModel
from pydantic_ai.providers.openai import OpenAIProvider

from benchmarks.workers.job import MODEL
from benchmarks.workers.serving import serve

_model = OpenAIResponsesModel(MODEL, provider=OpenAIProvider(openai_client=AsyncOpenAI(max_retries=0)))
agent = Agent(_model, name="steps", capabilities=[TemporalDurability()])

if __name__ == "__main__":
    from benchmarks.workers.agent_workflow import WithAgent

    asyncio.run(serve(WithAgent, plugins=[PydanticAIPlugin()]))
