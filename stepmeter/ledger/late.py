"""Answered steps that the database could not take. Temporal and this process keep them until it does."""

import asyncio
import logging
from base64 import b64decode, b64encode
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from typing import cast

from temporalio.client import Client
from temporalio.exceptions import WorkflowAlreadyStartedError
from temporalio.service import RPCError

from stepmeter.accounts.store import Store
from stepmeter.core import side_loop, wire
from stepmeter.core.background import Background
from stepmeter.db import rejections
from stepmeter.db.decisions import Refused, Tracked
from stepmeter.db.rules import rules_in_outage
from stepmeter.ledger import alerts, refusals
from stepmeter.ledger.incidents import Incidents
from stepmeter.ledger.line import Line
from stepmeter.ledger.metrics import Metrics
from stepmeter.settings import Settings

_logger = logging.getLogger(__name__)

_MAX_TRIES = 1000
_LONGEST_PAUSE_SECONDS = 10


def ticket_in_outage(settings: Settings) -> wire.Ticket:
    """The ticket of a call that goes ahead now, while the database is down."""
    return {"ran_at": datetime.now(UTC).isoformat(), "rules": rules_in_outage(settings)}


@dataclass(frozen=True)
class LateEntries:
    store: Store
    client: Client | None
    metrics: Metrics
    incidents: Incidents
    background: Background
    line: Line
    _owed: dict[str, dict[str, wire.Entry]] = field(default_factory=dict)
    """By organization and step key. `catch_up` bounds it: no step is admitted behind one of these."""

    def is_awaited(self, ticket: wire.Ticket) -> bool:
        """Whether a step's workflow, and its organization's next steps, wait until it has been recorded."""
        return not (self.store.outage.is_allowed or "observed" in ticket)

    async def keep(self, entry: wire.Entry, sealed_answer: bytes = b"") -> None:
        """The step's workflow records it too, but may be terminated first or never get its result."""
        if 0 < len(sealed_answer) <= wire.MAX_PAYLOAD_BYTES // 2:
            entry = {**entry, "sealed_answer": b64encode(sealed_answer).decode()}
        if self.is_awaited(entry["ticket"]):
            self._owed.setdefault(entry["organization_id"], {})[entry["step_key"]] = entry
        # On the side loop, because the caller's own may end with its call.
        await asyncio.shield(asyncio.wrap_future(side_loop.start(self._pass_on(entry))))

    async def catch_up(self, organization_id: str) -> None:
        """Records what an organization owes. While that fails, so would the track of any new step."""
        if owed := self._owed.get(organization_id):
            await asyncio.gather(*map(self.record, list(owed.values())))

    async def record(self, entry: wire.Entry) -> Tracked:
        entry = entry.copy()
        sealed = b64decode(entry.pop("sealed_answer", ""))
        tracked = await rejections.track_or_set_aside(self.store.database, entry, sealed)
        owed = self._owed.get(entry["organization_id"], {})
        owed.pop(entry["step_key"], None)
        if not owed:
            self._owed.pop(entry["organization_id"], None)
        self.announce(entry, tracked)
        return tracked

    def announce(self, entry: wire.Entry, tracked: Tracked) -> None:
        """Counts a charge that has reached the journal, and sends its alerts. The sweep sends any left."""
        if tracked.outcome == "charged":
            self.metrics.charge(entry)
        if isinstance(tracked.would_be, Refused):
            self._note_observed(entry, tracked.would_be)
        if tracked.frees_a_turn:
            self.line.nudge(entry["organization_id"])
        if tracked.alerted and self.client:
            self.background.start(alerts.dispatch(self.store, self.client))

    def _note_observed(self, entry: wire.Entry, refused: Refused) -> None:
        # An entry has the fields of a payer that a refusal's message names.
        payer, need = cast(wire.Payer, entry), cast(wire.Need, entry["ticket"]["unguarded"])
        refusal = refusals.quota_exceeded(self.store.settings, payer, need, refused)
        workflow_id = bytes.fromhex(entry["workflow_id_hex"] or "").decode()
        self.incidents.note(
            refusal, payer, entry["namespace"], workflow_id, entry["run_id"], is_observed=True
        )

    async def _pass_on(self, entry: wire.Entry) -> None:
        if not await self._hand_to_temporal(entry):
            _logger.warning("Temporal cannot take step %s, so this process keeps it.", entry["step_key"])
            self.background.start(self._keep_trying(entry))

    async def _hand_to_temporal(self, entry: wire.Entry) -> bool:
        if self.client is None:
            return False
        try:
            with suppress(WorkflowAlreadyStartedError):
                await self.client.start_workflow(
                    wire.RECORD,
                    wire.pack(entry),
                    id=f"stepmeter-record-{entry['step_key']}",
                    task_queue=self.store.settings.task_queue,
                    static_summary="Record usage once the database is back",
                    rpc_timeout=timedelta(seconds=5),
                )
        except RPCError:
            return False
        return True

    async def _keep_trying(self, entry: wire.Entry) -> None:
        """Until either server takes the entry."""
        for number in range(_MAX_TRIES):
            with suppress(Exception):
                await self.record(entry)
                return
            if await self._hand_to_temporal(entry):
                return
            await asyncio.sleep(min(number + 1, _LONGEST_PAUSE_SECONDS))
        _logger.error("Step %s is still not recorded, and this process stops trying.", entry["step_key"])
