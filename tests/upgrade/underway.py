"""A workflow that can be caught half done, for the tests that take its workers or its Temporal away."""

from dataclasses import dataclass
from datetime import timedelta

from temporalio import workflow

from stepmeter import bill_to, llm_step


@dataclass
class Errand:
    organization: str
    """It is also the prompt, so that the provider can tell whose call it has."""
    waits_for_credits: bool = False


@workflow.defn(sandboxed=False)
class TwoSteps:
    """Takes one step, and another after the signal."""

    def __init__(self) -> None:
        self._goes_on = False

    @workflow.run
    async def run(self, errand: Errand) -> None:
        with bill_to(errand.organization):
            await self._step(errand)
            await workflow.wait_condition(lambda: self._goes_on)
            await self._step(errand)

    @workflow.signal
    def go_on(self) -> None:
        self._goes_on = True

    async def _step(self, errand: Errand) -> None:
        await llm_step(
            errand.organization,
            model="openai:gpt-6-luna",
            heartbeat_timeout=timedelta(seconds=5),
            wait_for_credits=timedelta(hours=1) if errand.waits_for_credits else None,
        )


def application(settings):
    return {"workflows": [TwoSteps]}
