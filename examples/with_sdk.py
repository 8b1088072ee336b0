"""The bare OpenAI SDK, metered in an activity and then with no workflow. Only `main` knows of Stepmeter."""

import asyncio
from datetime import timedelta

from temporalio import activity, workflow

with workflow.unsafe.imports_passed_through():
    from openai import AsyncOpenAI


@activity.defn
async def answer(question: str) -> str:
    async with AsyncOpenAI() as openai:
        return (await openai.responses.create(model="gpt-6-luna", input=question)).output_text


@workflow.defn
class Support:
    @workflow.run
    async def run(self, question: str) -> str:
        return await workflow.execute_activity(answer, question, start_to_close_timeout=timedelta(seconds=60))


async def main() -> None:
    from examples.serving import serving
    from stepmeter import bill_to

    async with serving([Support], [answer], meter_sdk_calls=True) as (meter, start):
        with bill_to("acme"):
            handle = await start(Support.run, "Where is order 1042?")
            print(await answer(f"Shorten this: {await handle.result()}"))
        print(f"Credits used: {(await meter.quota('acme').status()).used}")


if __name__ == "__main__":
    asyncio.run(main())
