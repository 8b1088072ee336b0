"""The activities that keep the books."""

from dataclasses import asdict
from datetime import timedelta

from temporalio import activity
from temporalio.common import RawValue

from stepmeter.activities.context import WorkerContext, heartbeating, step_key
from stepmeter.core import wire
from stepmeter.core.errors import QuotaExceeded
from stepmeter.core.requests import Usage
from stepmeter.db import steps
from stepmeter.ledger import admission, alerts, journal
from stepmeter.ledger.sweep import sweep


class LedgerActivities:
    def __init__(self, context: WorkerContext) -> None:
        self._context = context
        self._ledger = context.ledger

    @activity.defn(name=wire.COMMIT)
    async def commit(self) -> int:
        """The journal knows the run's steps, so no payload grows with their number."""
        return await steps.commit_run(self._ledger.database, activity.info().workflow_run_id or "", "remote")

    @activity.defn(name=wire.RECORD)
    async def record(self, unrecorded: RawValue) -> RawValue:
        entry = wire.unpack(unrecorded)
        result = await journal.record(self._ledger, entry)
        if result["outcome"] == "charged":
            labels = (entry["provider"], entry["model"], entry["provider_type"])
            self._context.metrics.charge(*labels, Usage(**entry["usage"]), entry["credits"])
        return wire.pack(result["outcome"])

    @activity.defn(name=wire.READ_ANSWER)
    async def read_answer(self, place: RawValue) -> RawValue:
        given = wire.unpack(place)
        return wire.pack(
            await journal.answer_part(
                self._ledger, given["organization_id"], given["step_key"], given["part"]
            )
        )

    @activity.defn(name=wire.WAIT)
    async def wait_for_credits(self, probe: RawValue) -> RawValue:
        step = wire.unpack(probe)
        if not await admission.has_room(self._ledger, step, step_key(step), step["refusal"]):
            pause = timedelta(seconds=self._ledger.settings.wait_poll_seconds)
            raise QuotaExceeded("Waiting for credits.", step["refusal"], retryable=True, retry_after=pause)
        return wire.pack(None)

    @activity.defn(name=wire.SWEEP)
    async def sweep(self) -> RawValue:
        with heartbeating():
            return wire.pack(asdict(await sweep(self._ledger, self._context.client)))

    @activity.defn(name=wire.ALERT)
    async def post_alert(self, alert: RawValue) -> None:
        await alerts.post(self._ledger.settings, wire.unpack(alert))
