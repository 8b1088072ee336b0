"""The application under test. A step's name is its prompt and its `source_id`, in every log."""

import asyncio
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Optional

from temporalio import exceptions, workflow
from temporalio.common import RetryPolicy

from stepmeter import Message, QuotaExceeded, bill_to, embed_step, llm_step

GPT = "openai:gpt-6-luna"
CLAUDE = "anthropic:claude-haiku-5-5"
EMBEDDER = "openai:text-embedding-3-small"
BROKEN_MODEL = "openai:always-down"
OWN_ACTIVITY = "paint"
SDK_ACTIVITY = "ask_sdk"
AGENT_ACTIVITY = "run_agent"
STEP_SECONDS = 3

_CALLS_PER_AGENT = 10
_PAUSES = (timedelta(milliseconds=200), 2.0, timedelta(seconds=2))
# Long enough that a turn is sent as an edit of the one before.
_BRIEFING = "".join(f"Rule {number}: answer briefly. " for number in range(150))


@dataclass
class Step:
    name: str
    kind: str
    model: str


@dataclass
class Job:
    """What one run does: its steps and its child, and then it continues as `sequel`."""

    organization: str
    steps: list[Step]
    lanes: int = 1
    """So many steps run at once."""
    child: Optional["Job"] = None
    sequel: Optional["Job"] = None


@workflow.defn
class Work:
    def __init__(self) -> None:
        self._turns: list[Message] = []

    @workflow.run
    async def run(self, job: Job) -> None:
        await asyncio.gather(
            *(self._lane(job.organization, job.steps[n :: job.lanes]) for n in range(job.lanes))
        )
        if job.child:
            info = workflow.info()
            await workflow.execute_child_workflow(
                Work.run, job.child, id=f"{info.workflow_id}-child", task_timeout=info.task_timeout
            )
        if job.sequel:
            workflow.continue_as_new(job.sequel)

    async def _lane(self, organization: str, steps: list[Step]) -> None:
        calls = [step for step in steps if step.kind == "sdk-agent"]
        for first in range(0, len(calls), _CALLS_PER_AGENT):
            await workflow.execute_activity(
                AGENT_ACTIVITY,
                args=[calls[first : first + _CALLS_PER_AGENT], organization],
                start_to_close_timeout=timedelta(minutes=2),
                heartbeat_timeout=timedelta(seconds=2 * STEP_SECONDS),
                retry_policy=RetryPolicy(*_PAUSES),
            )
        for step in steps:
            if step.kind != "sdk-agent":
                await self._attempt(organization, step)

    async def _attempt(self, organization: str, step: Step) -> None:
        try:
            with bill_to(organization, source_id=step.name):
                await self._take(step)
        except (exceptions.FailureError, TimeoutError) as error:
            was_not_woken = step.kind == "waiting" and isinstance(error, QuotaExceeded)
            if exceptions.is_cancelled_exception(error) or was_not_woken:
                raise

    async def _take(self, step: Step) -> None:
        timeout = {"start_to_close_timeout": timedelta(seconds=STEP_SECONDS)}
        options: dict[str, Any] = {**timeout, "retry_policy": RetryPolicy(*_PAUSES, maximum_attempts=6)}
        regular = {**options, "model": step.model, "heartbeat_timeout": timedelta(seconds=2)}
        execute = workflow.execute_local_activity if "local" in step.kind else workflow.execute_activity
        match step.kind:
            case "regular" | "stream":
                await llm_step(step.name, stream=step.kind == "stream", **regular)
            case "abandoned-stream":
                # A timeout is free and a cancellation is not, so only the caller may end this one.
                await llm_step(step.name, stream=True, **regular | {"start_to_close_timeout": None})
            case "local":
                await llm_step(step.name, model=step.model, local=True, **options)
            case "one-attempt":
                await llm_step(step.name, **regular | {"retry_policy": RetryPolicy(maximum_attempts=1)})
            case "impatient":
                await asyncio.wait_for(llm_step(step.name, **regular), 1)
            case "fallback":
                options["retry_policy"] = RetryPolicy(*_PAUSES, maximum_attempts=2)
                await llm_step(step.name, model=BROKEN_MODEL, fallbacks=[CLAUDE, GPT], **options)
            case "embedding":
                await embed_step([step.name], **regular | {"model": EMBEDDER})
            case "waiting":
                await llm_step(step.name, wait_for_credits=timedelta(minutes=2), **regular)
            case "turn":
                turns = [*self._turns, Message("user", step.name)]
                answer = await llm_step(turns, system=_BRIEFING, **regular)
                self._turns += [Message("user", f"Was it {step.name}?"), Message("assistant", answer.text)]
            case "metered" | "metered-local":
                await execute(OWN_ACTIVITY, step.name, **options)
            case "sdk" | "sdk-local":
                # Until it succeeds, as by default: only the activity itself can deliver what it was told.
                await execute(
                    SDK_ACTIVITY, args=[step.name, step.model], retry_policy=RetryPolicy(*_PAUSES), **timeout
                )
