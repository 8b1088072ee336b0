"""A batch that pauses when its organization runs out of credits, and goes on once there are more."""

import asyncio
import uuid
from datetime import timedelta

from temporalio import workflow

from stepmeter import bill_to, llm_step


@workflow.defn
class TranslateArticles:
    @workflow.run
    async def run(self, organization_id: str, articles: list[str]) -> list[str]:
        translations = []
        with bill_to(organization_id, source="dataset"):
            for article in articles:
                answer = await llm_step(
                    f"Translate into French: {article}",
                    model="openai:gpt-6-luna",
                    wait_for_credits=timedelta(days=3),
                )
                translations.append(answer.text)
        return translations


async def main() -> None:
    from examples.serving import serving

    async with serving([TranslateArticles]) as (meter, start):
        organization = await meter.organizations.create(f"example-{uuid.uuid4().hex[:8]}", plan="trial")
        quota = meter.quota(organization.id)
        await quota.set_trial(2)

        handle = await start(TranslateArticles.run, organization.id, ["One", "Two", "Three"])
        while not (await quota.status()).is_exceeded:
            await asyncio.sleep(0.2)
        print("Out of credits after two articles. Granting ten more.")
        await quota.grant(10, reason="Finish the batch")

        print(f"Translated {len(await handle.result())} articles.")


if __name__ == "__main__":
    asyncio.run(main())
