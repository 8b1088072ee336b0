"""The workflows behind the stored histories. They stand for users' code, so they are never changed."""

import asyncio
from datetime import timedelta

from temporalio import activity, workflow
from temporalio.common import RetryPolicy
from temporalio.exceptions import ApplicationError

from stepmeter import bill_to, embed_step, llm_step, metered

GPT = "openai:gpt-6-luna"
ONCE = RetryPolicy(maximum_attempts=1)


@metered(credits=2)
@activity.defn
async def draw() -> str:
    return "A picture"


@workflow.defn
class EveryKindOfStep:
    @workflow.run
    async def run(self) -> None:
        with bill_to("acme", budget=50):
            await llm_step(
                "Fail over", model=GPT, fallbacks=["anthropic:claude-haiku-5-5"], retry_policy=ONCE
            )
            await asyncio.gather(llm_step("Local", model=GPT, local=True), llm_step("Regular", model=GPT))
            await llm_step("Streamed", model=GPT, stream=True)
            await embed_step(["Text"], model="openai:text-embedding-3-small", dimensions=4)
            await workflow.execute_activity(draw, start_to_close_timeout=timedelta(minutes=1))
            await workflow.execute_local_activity(draw, start_to_close_timeout=timedelta(minutes=1))
            await workflow.execute_child_workflow(Patient.run, 1.0)
            workflow.continue_as_new(1.0, workflow=Patient.run)


@workflow.defn
class Patient:
    @workflow.run
    async def run(self, seconds: float) -> None:
        for _ in range(2):
            await llm_step("Wait", model=GPT, wait_for_credits=timedelta(seconds=seconds))


@activity.defn(name="sketch")
class Sketch:
    @metered
    async def __call__(self) -> str:
        return "A sketch"


@workflow.defn
class NewerSteps:
    """Has no payer of its own."""

    @workflow.run
    async def run(self) -> None:
        with bill_to("acme"):
            later = llm_step("Awaited later", model=GPT, temperature=0.5)
        await later
        with bill_to("acme"):
            await workflow.execute_activity("sketch", start_to_close_timeout=timedelta(minutes=1))
            await llm_step("Never reported", model=GPT, retry_policy=ONCE)
            for turn in range(5):
                await llm_step(f"{'So far. ' * 300}{turn}", model=GPT)
            await asyncio.gather(*(llm_step(f"{n}" * 1_100_000, model=GPT) for n in range(2)))


@workflow.defn
class TakingTurns:
    @workflow.run
    async def run(self) -> None:
        with bill_to("globex", team="sales", refund_on_failure=True):
            await asyncio.gather(llm_step("One", model=GPT), llm_step("Two", model=GPT))
            await workflow.execute_child_workflow(Patient.run, 1.0)
        raise ApplicationError("The work came to nothing.")


@workflow.defn(sandboxed=False)
class NobodyPays:
    """The sandbox would import this module anew, and so could never lack the import of `draw`."""

    @workflow.run
    async def run(self) -> None:
        await workflow.execute_activity("draw", start_to_close_timeout=timedelta(minutes=1))


ALL = [EveryKindOfStep, Patient, NewerSteps, TakingTurns, NobodyPays]
