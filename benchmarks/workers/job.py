"""The work that every contender does."""

from collections.abc import Awaitable, Callable
from typing import TypedDict

from temporalio import workflow

MODEL = "gpt-6-luna"
WORKFLOW = "Steps"
PROMPT = "Summarise this ticket in a sentence: the export button does nothing since Tuesday's release."
ANSWER = "Since Tuesday's release, pressing the export button has had no effect for this customer."


class Job(TypedDict):
    organization_id: str
    steps: int
    local: bool
    stays_open: bool
    """After its steps, the workflow waits for the signal `finish`."""


async def perform(job: Job, ask: Callable[[str], Awaitable[str]]) -> int:
    """Takes the steps one after another, and returns how many got the provider's answer."""
    answered = 0
    for number in range(job["steps"]):
        answered += await ask(f"{PROMPT} ({number})") == ANSWER
    if job["stays_open"]:
        signals: list[bool] = []
        workflow.set_query_handler("answered", lambda: answered)
        workflow.set_signal_handler("finish", lambda: signals.append(True))
        await workflow.wait_condition(lambda: bool(signals))
    return answered
