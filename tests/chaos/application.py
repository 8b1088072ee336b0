"""What the tests' worker processes serve."""

import asyncio

from temporalio import workflow

from stepmeter import QuotaExceeded, bill_to, llm_step

with workflow.unsafe.imports_passed_through():
    from tests.jobs import ALL, Job, step_options


@workflow.defn
class AskAtOnce:
    """Returns, for each of a job's steps, "answered" or the name of the budget that refused it."""

    def __init__(self):
        self.refused = 0

    @workflow.run
    async def run(self, job: Job) -> list[str]:
        with bill_to(job.organization, **job.payer):
            return await asyncio.gather(*(self.ask(job) for _ in range(job.steps)))

    async def ask(self, job):
        try:
            await llm_step(job.prompt, **step_options(job))
        except QuotaExceeded as refusal:
            self.refused += 1
            return refusal.budget
        return "answered"

    @workflow.query
    def refusals(self) -> int:
        return self.refused


def application(settings):
    # Two workers have too few slots for 200 calls, so a third must take its share.
    return {"workflows": [*ALL, AskAtOnce], "max_concurrent_activities": 70}
