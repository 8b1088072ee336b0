"""The two waits of a refused step: for credits, and for its turn.

Each is one activity that fails while there is no room. Temporal keeps its retries out of the history, and
between two of them it takes no worker's slot. The worker that finds room completes it.
"""

from dataclasses import replace
from datetime import datetime, timedelta

from temporalio import workflow
from temporalio.common import RetryPolicy
from temporalio.exceptions import ActivityError

from stepmeter.core import wire
from stepmeter.core.errors import QuotaExceeded
from stepmeter.core.wire import Step
from stepmeter.workflows.launch import fair_priority
from stepmeter.workflows.options import Execution
from stepmeter.workflows.settlement import execute

_MOMENT = timedelta(milliseconds=1)


async def credits_arrive(
    step: Step, refusal: QuotaExceeded, deadline: datetime, execution: Execution
) -> bool:
    """Returns whether the step should be tried again, which is False once the deadline has passed."""
    left = deadline - workflow.now()
    if left < _MOMENT:
        return False
    try:
        await _wait(wire.WAIT, "Wait for credits", step, refusal, execution, left)
    except ActivityError:
        # Temporal gives up once the next look would come too late. The step takes a last one at the deadline.
        await workflow.sleep(max(deadline - workflow.now(), _MOMENT))
    return True


async def turn_comes(step: Step, refusal: QuotaExceeded, asked_at: float, execution: Execution) -> None:
    """A step keeps its place by `asked_at`, so a retry or a fallback does not go to the end of the line."""
    await _wait(wire.WAIT_FOR_TURN, "Wait for a turn", step, refusal, execution, None, asked_at=asked_at)


def with_retries_left(execution: Execution, refusal: QuotaExceeded, taken: timedelta) -> Execution:
    """The options for a step's next activity, after one that took this long and then had to wait its turn.

    The attempt that was sent to wait is not used up. The earlier ones are, or retries would have no end.
    """
    failures = refusal.details[0]["attempt"] - 1
    if not failures:
        return execution
    policy: RetryPolicy = execution.activity_options()["retry_policy"]
    attempts, timeout = policy.maximum_attempts, execution.schedule_to_close_timeout
    return replace(
        execution,
        retry_policy=replace(policy, maximum_attempts=attempts and attempts - failures),
        schedule_to_close_timeout=timeout and max(timeout - taken, _MOMENT),
    )


async def _wait(
    activity: str,
    summary: str,
    step: Step,
    refusal: QuotaExceeded,
    execution: Execution,
    most: timedelta | None,
    **more: float,
) -> None:
    facts = refusal.details[0]
    if refusal.budget == "plan":
        # Which model an upgrade will allow is not known, so this waits for no credits.
        any_model = {"fallbacks": step["models"][1:], "least_credits": 0, "hold_credits": 0}
        facts = {**facts, "step": facts["step"] | any_model}
    probe = {"id": step["id"], "key": step.get("key"), "payer": step["payer"], "refusal": facts}
    await execute(
        activity,
        wire.pack(probe | more),
        task_queue=execution.task_queue,
        schedule_to_close_timeout=most,
        start_to_close_timeout=timedelta(seconds=30),
        retry_policy=RetryPolicy(maximum_interval=timedelta(seconds=30)),
        priority=fair_priority(execution.priority, step["payer"]),
        summary=summary,
    )
