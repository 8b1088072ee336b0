"""The way into the ledger for every call: `Ledger.begin` gives an `Attempt`, which its caller then ends."""

from dataclasses import replace
from typing import NamedTuple, Self

from temporalio.client import Client
from temporalio.common import MetricMeter

from stepmeter.accounts.store import Store
from stepmeter.core.background import Background
from stepmeter.core.encryption import Keyring
from stepmeter.core.errors import QuotaExceeded
from stepmeter.db.turns import Turn
from stepmeter.ledger import refusals
from stepmeter.ledger.admission import Guard
from stepmeter.ledger.attempt import Attempt, Caller
from stepmeter.ledger.incidents import Incidents
from stepmeter.ledger.journal import Journal
from stepmeter.ledger.late import LateEntries
from stepmeter.ledger.line import Line
from stepmeter.ledger.metrics import Metrics
from stepmeter.ledger.step import Admission, Charge, Request


class Ledger(NamedTuple):
    guard: Guard
    journal: Journal

    @classmethod
    def open(
        cls,
        store: Store,
        keyring: Keyring,
        incidents: Incidents,
        background: Background,
        client: Client | None,
    ) -> Self:
        """Without a client there are no metrics, alerts wait for the sweep, and late entries stay here."""
        metrics = Metrics.of(client) if client else Metrics(MetricMeter.noop)
        line = Line(store, client, background)
        journal = Journal(
            store, keyring, LateEntries(store, client, metrics, incidents, background, line), metrics
        )
        return cls(Guard(store, keyring, journal, metrics, incidents, background, line), journal)

    async def begin(self, request: Request, caller: Caller) -> Attempt | Charge:
        """Begins an attempt, raises its refusal, or returns the answer that an earlier one paid for."""
        admitted = await self.admit(request, caller)
        return admitted if isinstance(admitted, Charge) else Attempt(self.guard, admitted, caller)

    async def admit(self, request: Request, caller: Caller) -> Admission | Charge:
        """As `begin`, for a call that no process attends. Nothing keeps its hold from expiring."""
        if caller.seconds_left() < 0 and await caller.has_timed_out():
            raise refusals.given_up()
        asked_at = caller.asked_at()
        while True:
            try:
                return await self.guard.admit(request, would_wait=caller.waits_in is not None)
            except QuotaExceeded as refusal:
                if not refusals.means_waiting(refusal):
                    raise
                await self._wait_for_turn(request, caller, refusal, asked_at)
                request = replace(request, was_called=True)

    async def _wait_for_turn(
        self, request: Request, caller: Caller, refusal: QuotaExceeded, asked_at: float
    ) -> None:
        """Returns when it is the call's turn. Otherwise it raises, for the workflow to wait or for good."""
        guard = self.guard
        if caller.waits_in is None:
            raise guard.refused(request, refusals.not_waited_out(refusal, retryable=False))
        guard.metrics.waits.add(1, {"waits_in": caller.waits_in})
        if caller.waits_in == "workflow":
            raise refusal
        turn = Turn(request.step_key, request.payer, refusal.details[0]["step"], asked_at)
        if not await guard.line.wait(turn, caller.can_wait):
            # The attempt ends as its timeout would have ended it, so the activity's retry policy decides.
            raise guard.refused(request, refusals.not_waited_out(refusal, retryable=True))
        if await caller.has_timed_out():
            guard.line.leave(turn)
            raise refusals.given_up()
