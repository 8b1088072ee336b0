"""The guard, the track and the commit as a step's interceptors call them, without Temporal or a provider."""

import uuid

from benchmarks.workers.job import ANSWER, MODEL, PROMPT
from stepmeter import Message, Stepmeter, Usage
from stepmeter.activities.requests import ProviderCall
from stepmeter.core import wire
from stepmeter.core.requests import ChatRequest
from stepmeter.db import steps
from stepmeter.ledger.step import Admission, Answer, Origin, Request
from stepmeter.providers.target import Measurement
from stepmeter.workflows.payer import payer_within

_ANSWER: wire.AnswerJson = {"text": ANSWER, "tool_calls": [], "finish_reason": "stop"}


class LedgerRun:
    """What one workflow run asks of the ledger."""

    def __init__(
        self,
        meter: Stepmeter,
        organization_id: str,
        workflow_id: str = "benchmark",
        run_id: str | None = None,
    ) -> None:
        self._database, (self._guard, self._journal) = meter._store.database, meter._ledger()
        self._origin = Origin(
            run_id=run_id or str(uuid.uuid4()), namespace="default", workflow_id=workflow_id
        )
        payer = payer_within(organization_id, "ada", None, None, None)
        self._payer: wire.Payer = {**payer, "root_scope": self._origin.run_id}
        step: wire.Step = {"id": "step", "payer": self._payer}
        self._call = ProviderCall(step, ChatRequest([Message("user", PROMPT)]), meter.settings, False, 0)

    async def guard(self) -> Admission:
        request = Request(
            step_key=uuid.uuid4().hex,
            payer=self._payer,
            origin=self._origin,
            model=("openai", MODEL),
            model_type="llm",
            content=self._call,
        )
        admission = await self._guard.admit(request)
        assert isinstance(admission, Admission)
        return admission

    async def track(self, admission: Admission) -> None:
        await self._journal.charge(admission, Answer(_ANSWER, 1, Measurement(Usage(30, 20))))

    async def commit(self) -> None:
        await steps.commit_run(self._database, self._origin.run_id, "remote")
