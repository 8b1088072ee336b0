"""The way into the ledger for every call: `Ledger.begin` gives an `Attempt`, which its caller then ends."""

from typing import NamedTuple, Self

from temporalio.client import Client
from temporalio.common import MetricMeter

from stepmeter.accounts.store import Store
from stepmeter.core.background import Background
from stepmeter.core.encryption import Keyring
from stepmeter.ledger import refusals
from stepmeter.ledger.admission import Guard
from stepmeter.ledger.attempt import Attempt, Caller
from stepmeter.ledger.incidents import Incidents
from stepmeter.ledger.journal import Journal
from stepmeter.ledger.late import LateEntries
from stepmeter.ledger.metrics import Metrics
from stepmeter.ledger.step import Charge, Request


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
        journal = Journal(store, keyring, LateEntries(store, client, metrics, background), metrics)
        return cls(Guard(store, keyring, journal, metrics, incidents, background), journal)

    async def begin(self, request: Request, caller: Caller) -> Attempt | Charge:
        """Begins an attempt, raises its refusal, or returns the answer that an earlier one paid for."""
        if caller.seconds_left() < 0 and await caller.has_timed_out():
            raise refusals.given_up()
        admitted = await self.guard.admit(request)
        return admitted if isinstance(admitted, Charge) else Attempt(self.guard, admitted, caller)
