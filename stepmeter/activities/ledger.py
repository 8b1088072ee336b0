"""The activities that keep the books."""

from dataclasses import asdict
from datetime import timedelta

from temporalio import activity
from temporalio.common import RawValue

from stepmeter.activities.context import WorkerContext, key_of
from stepmeter.activities.delivery import LongAnswers
from stepmeter.core import wire
from stepmeter.core.errors import QuotaExceeded
from stepmeter.core.text import label
from stepmeter.db import steps, waiters
from stepmeter.db.turns import Turn
from stepmeter.db.waiters import Waiter
from stepmeter.ledger import alerts
from stepmeter.ledger.sweep import sweep

_LAST_LOOK = timedelta(seconds=3)
_LISTED_LONGER_SECONDS = 600


class LedgerActivities:
    def __init__(self, context: WorkerContext) -> None:
        self._store, self._client = context.store, context.client
        self._guard, self._journal = context.ledger
        self._long_answers = LongAnswers(self._journal, self._client)

    @activity.defn(name=wire.COMMIT)
    async def commit(self) -> int:
        """The journal knows the run's steps, so no payload grows with their number."""
        committing = steps.commit_run(self._store.database, activity.info().workflow_run_id or "", "remote")
        # In an outage, the sweep commits them once the database is back.
        return await self._store.outage.unless_down(committing) or 0

    @activity.defn(name=wire.RECORD)
    async def record(self, unrecorded: RawValue) -> RawValue:
        return wire.pack((await self._journal.late.record(wire.unpack(unrecorded))).outcome)

    @activity.defn(name=wire.READ_ANSWER)
    async def read_answer(self, place: RawValue) -> RawValue:
        given = wire.unpack(place)
        return await self._long_answers.part(given["organization_id"], given["step_key"], given["part"])

    @activity.defn(name=wire.KEPT_ANSWER)
    async def kept_answer(self, failed: RawValue) -> RawValue:
        """The outcome of a step that was charged although its activity failed, or null: then it is free."""
        step = wire.unpack(failed)
        moment = step["failed_at"] or activity.info().started_time.timestamp()
        charge = await self._journal.give_up(step["payer"]["organization_id"], key_of(step), moment)
        if charge is None:
            return wire.pack(None)
        if len(charge.answer.encoded) <= step["room"]:
            return wire.pack({**charge.head(), "answer": charge.answer.content})
        return wire.pack({**charge.head(), "parts": wire.count_parts(charge.answer.encoded.decode())})

    @activity.defn(name=wire.WAIT)
    async def wait_for_credits(self, probe: RawValue) -> RawValue:
        """Fails while there is no room. `ledger/waiting.py` completes it between two attempts."""
        step, info = wire.unpack(probe), activity.info()
        payer, need = step["payer"], step["refusal"]["step"]
        waiter = _waiter(step)
        if await self._guard.has_room(payer, waiter.step_key, need):
            return wire.pack(None)
        pause = timedelta(seconds=self._store.settings.wait_poll_seconds)
        if info.schedule_to_close_timeout:
            # Temporal gives up at once on an activity whose next attempt would come too late.
            left = info.scheduled_time + info.schedule_to_close_timeout - info.started_time
            pause = min(pause, left - _LAST_LOOK if left > 1.5 * _LAST_LOOK else left)
        listed_seconds = pause.total_seconds() + _LISTED_LONGER_SECONDS
        await waiters.park(self._store.database, label(info.namespace), waiter, payer, need, listed_seconds)
        raise QuotaExceeded("Waiting for credits.", step["refusal"], retryable=True, retry_after=pause)

    @activity.defn(name=wire.WAIT_FOR_TURN)
    async def wait_for_turn(self, probe: RawValue) -> RawValue:
        """Fails while the step stands in line. `ledger/line.py` completes it between two attempts."""
        step = wire.unpack(probe)
        waiter, seconds = _waiter(step), self._store.settings.wait_poll_seconds
        turn = Turn(waiter.step_key, step["payer"], step["refusal"]["step"], step["asked_at"])
        if await self._guard.line.park(turn, waiter, seconds + _LISTED_LONGER_SECONDS):
            return wire.pack(None)
        pause = timedelta(seconds=seconds)
        raise QuotaExceeded("Waiting for a turn.", step["refusal"], retryable=True, retry_after=pause)

    @activity.defn(name=wire.SWEEP)
    async def sweep(self) -> RawValue:
        return wire.pack(asdict(await sweep(self._store, self._client)))

    @activity.defn(name=wire.ALERT)
    async def post_alert(self, alert: RawValue) -> None:
        await alerts.post(self._store.settings, wire.unpack(alert))


def _waiter(step: wire.Step) -> Waiter:
    info = activity.info()
    return Waiter(key_of(step), info.workflow_id or "", info.workflow_run_id or "", info.activity_id)
