"""An activity that calls the OpenAI SDK and keeps no books."""

import asyncio
import os

from openai import AsyncOpenAI
from temporalio import activity

from benchmarks.workers.job import MODEL
from benchmarks.workers.serving import serve
from benchmarks.workers.unmetered_workflow import Unmetered


async def main() -> None:
    client = AsyncOpenAI(max_retries=0)

    async def responses(prompt: str) -> str:
        return (await client.responses.create(model=MODEL, input=prompt, store=False)).output_text

    async def chat_completions(prompt: str) -> str:
        reply = await client.chat.completions.create(
            model=MODEL, messages=[{"role": "user", "content": prompt}]
        )
        return reply.choices[0].message.content or ""

    ask = {call.__name__: call for call in (responses, chat_completions)}[os.environ["BENCH_CALL"]]
    await serve(Unmetered, activities=[activity.defn(name="ask")(ask)])


if __name__ == "__main__":
    asyncio.run(main())
