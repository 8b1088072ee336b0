"""The guard, the track and the commit as a step's interceptors call them, without Temporal or a provider."""

import uuid
from dataclasses import replace

from temporalio.testing import ActivityEnvironment

from benchmarks.workers.job import ANSWER, MODEL, PROMPT
from stepmeter import Stepmeter, Usage
from stepmeter.core import wire
from stepmeter.db import steps
from stepmeter.ledger import journal, quotes
from stepmeter.ledger.admission import Attempt, admit
from stepmeter.providers.target import Measurement
from stepmeter.workflows.payer import payer_within

_INFO = ActivityEnvironment().info
_ANSWER: dict[str, object] = {"text": ANSWER, "tool_calls": [], "finish_reason": "stop"}


class LedgerRun:
    """What one workflow run asks of the ledger."""

    def __init__(self, meter: Stepmeter, organization_id: str) -> None:
        self._ledger, self._id = meter._ledger, str(uuid.uuid4())
        self._info = replace(_INFO, workflow_run_id=self._id)
        self._step: wire.Step = {
            "id": "step",
            "payer": {**payer_within(organization_id, "ada", None, None, None), "root_scope": self._id},
            "request": {"messages": [{"role": "user", "content": PROMPT}]},
            "models": [f"openai:{MODEL}"],
            "platform_key": False,
        }

    async def guard(self) -> Attempt:
        call = quotes.provider_call(self._ledger, wire.LLM, self._step, has_external_storage=False)
        attempt = Attempt(self._step, uuid.uuid4().hex, call)
        await admit(self._ledger, attempt)
        return attempt

    async def track(self, attempt: Attempt) -> None:
        attempt.measurement = Measurement(Usage(30, 20))
        await journal.track(self._ledger, attempt, self._info, _ANSWER, 1)

    async def commit(self) -> None:
        await steps.commit_run(self._ledger.database, self._id, "remote")
