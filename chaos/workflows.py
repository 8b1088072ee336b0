"""The application under test. A step's name is its prompt and its `source_id`, in every log."""

import asyncio
from dataclasses import dataclass
from datetime import timedelta
from typing import Any, Optional

from temporalio import workflow
from temporalio.common import RetryPolicy
from temporalio.exceptions import ActivityError, ApplicationError, TimeoutError, is_cancelled_exception

from stepmeter import bill_to, llm_step

GPT = "openai:gpt-6-luna"
CLAUDE = "anthropic:claude-haiku-5-5"
BROKEN_MODEL = "openai:always-down"
OWN_ACTIVITY = "paint"
STEP_SECONDS = 3

_RETRIES = RetryPolicy(
    initial_interval=timedelta(milliseconds=200), maximum_interval=timedelta(seconds=2), maximum_attempts=6
)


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
    at_once: bool = False
    child: Optional["Job"] = None
    sequel: Optional["Job"] = None


@workflow.defn
class Work:
    @workflow.run
    async def run(self, job: Job) -> None:
        if job.at_once:
            await asyncio.gather(*(_attempt(job.organization, step) for step in job.steps))
        else:
            for step in job.steps:
                await _attempt(job.organization, step)
        if job.child:
            info = workflow.info()
            await workflow.execute_child_workflow(
                Work.run, job.child, id=f"{info.workflow_id}-child", task_timeout=info.task_timeout
            )
        if job.sequel:
            workflow.continue_as_new(job.sequel)


async def _attempt(organization: str, step: Step) -> None:
    try:
        with bill_to(organization, source_id=step.name):
            await _take(step)
    except (ApplicationError, ActivityError, TimeoutError) as error:
        if is_cancelled_exception(error):
            raise


async def _take(step: Step) -> None:
    options: dict[str, Any] = {
        "start_to_close_timeout": timedelta(seconds=STEP_SECONDS),
        "retry_policy": _RETRIES,
    }
    if step.kind == "metered":
        await workflow.execute_activity(OWN_ACTIVITY, step.name, **options)
    elif step.kind == "metered-local":
        await workflow.execute_local_activity(OWN_ACTIVITY, step.name, **options)
    elif step.kind == "local":
        await llm_step(step.name, model=step.model, local=True, **options)
    elif step.kind == "fallback":
        options["retry_policy"] = RetryPolicy(timedelta(milliseconds=200), maximum_attempts=2)
        await llm_step(step.name, model=BROKEN_MODEL, fallbacks=[CLAUDE, GPT], **options)
    else:
        if step.kind == "abandoned-stream":
            # A timeout is free and a cancellation is not, so only the caller may end this one.
            del options["start_to_close_timeout"]
        stream, heartbeat = step.kind != "regular", timedelta(seconds=2)
        await llm_step(step.name, model=step.model, stream=stream, heartbeat_timeout=heartbeat, **options)
