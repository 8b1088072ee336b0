"""Workflows that many tests share. They run in the default sandbox."""

from dataclasses import dataclass, field
from datetime import timedelta
from typing import Any

from temporalio import workflow
from temporalio.common import RetryPolicy

from stepmeter import LlmResult, QuotaExceeded, bill_to, llm_step

GPT = "openai:gpt-6-luna"
CLAUDE = "anthropic:claude-haiku-5-5"


@dataclass
class Job:
    organization: str = "acme"
    steps: int = 1
    prompt: str = "Hello"
    payer: dict[str, Any] = field(default_factory=dict)
    """Further arguments for `bill_to`."""
    options: dict[str, Any] = field(default_factory=dict)
    """Arguments for `llm_step`, with durations in seconds."""
    attempts: int = 3


def step_options(job):
    options = {"model": GPT, **job.options}
    for name in options:
        if name.endswith(("_timeout", "wait_for_credits")):
            options[name] = timedelta(seconds=options[name])
        if name == "cancellation_type":
            options[name] = workflow.ActivityCancellationType(options[name])
    quickly = RetryPolicy(initial_interval=timedelta(milliseconds=10), maximum_attempts=job.attempts)
    return {"retry_policy": quickly, **options}


async def ask(job):
    with bill_to(job.organization, **job.payer):
        return [await llm_step(job.prompt, **step_options(job)) for _ in range(job.steps)]


async def ask_until_refused(job):
    with bill_to(job.organization, **job.payer):
        for answered in range(job.steps):
            try:
                await llm_step(job.prompt, **step_options(job))
            except QuotaExceeded as refusal:
                return answered, refusal.budget
    return job.steps, None


@workflow.defn
class Ask:
    """Runs a job's steps one after another."""

    @workflow.run
    async def run(self, job: Job) -> list[LlmResult[None]]:
        return await ask(job)


@workflow.defn
class AskThenWait:
    """Runs a job's steps, then stays open until it is told to finish."""

    def __init__(self):
        self.finished = False

    @workflow.run
    async def run(self, job: Job) -> None:
        await ask(job)
        await workflow.wait_condition(lambda: self.finished)

    @workflow.signal
    def finish(self):
        self.finished = True


@workflow.defn
class AskUntilRefused:
    """Returns how many steps were answered, and the name of the budget that refused the next."""

    @workflow.run
    async def run(self, job: Job) -> tuple[int, str | None]:
        return await ask_until_refused(job)


ALL = [Ask, AskThenWait, AskUntilRefused]
