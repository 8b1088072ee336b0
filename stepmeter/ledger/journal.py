"""The track: charges an answered step, and keeps its answer for a retry to find."""

import asyncio
import logging
import math
import time
from dataclasses import dataclass, replace
from datetime import timedelta
from typing import cast

from stepmeter.accounts.store import Store
from stepmeter.core.encryption import Keyring
from stepmeter.core.errors import DatabaseUnavailable, InvalidRequest, StepmeterError
from stepmeter.core.isolation import failing_alone
from stepmeter.core.wire import Entry, ReceiptJson
from stepmeter.db import provider_usage, steps
from stepmeter.ledger import refusals
from stepmeter.ledger.late import LateEntries
from stepmeter.ledger.metrics import Metrics
from stepmeter.ledger.quotes import price
from stepmeter.ledger.step import Admission, Answer, Charge, Request
from stepmeter.settings import Settings

_logger = logging.getLogger(__name__)

_AMPLE_SECONDS = 20


class _EstimatedEntry(Entry):
    cost_is_estimated: bool


@dataclass(frozen=True)
class Journal:
    store: Store
    keyring: Keyring
    late: LateEntries
    metrics: Metrics

    async def charge(self, admission: Admission, answer: Answer, seconds_left: float = math.inf) -> Charge:
        """It never fails for the database's sake, which would pay the provider again: see `LateEntries`.

        Nor may a slow database cost the answer its delivery. After `seconds_left`, the charge is returned as
        not yet recorded, and the recording goes on.

        The exception is an answer that `needs_journal`. It waits for the database, and without one it fails.
        """
        settings = self.store.settings
        receipt = receipt_of(settings, admission, answer)
        is_awaited = self.late.is_awaited(admission.ticket)
        charge = Charge(admission.request.step_key, receipt, answer, settings.tracking, is_awaited=is_awaited)
        if not settings.tracking:
            return charge
        entry = entry_of(admission, receipt, answer)
        if not 0 < seconds_left < _AMPLE_SECONDS or answer.needs_journal:
            return await self._track(admission.request, charge, entry)
        tracking = self.late.background.start(self._track(admission.request, charge, entry))
        await asyncio.wait([tracking], timeout=seconds_left)
        if tracking.done():
            return tracking.result()
        if answer.room:
            # The answer is delivered now, so it must be charged even if the first try finds no room for it.
            regardless = replace(charge, answer=replace(answer, room=None))
            self.late.background.start(self._track(admission.request, regardless, entry))
        return replace(charge, unrecorded=entry)

    async def _track(self, request: Request, charge: Charge, entry: Entry) -> Charge:
        sealed, started = b"", time.perf_counter()
        if charge.answer.content is not None:
            plain = charge.encoded(charge.head())
            sealed = self.keyring.seal(plain, "answer", request.organization_id, request.step_key)
        attempt: Entry = {**entry, "started_at": request.started_at}
        # Not in what is kept for later, because by then the answer has been delivered.
        room = charge.answer.room
        weighed = cast(Entry, {**attempt, "room": vars(room)}) if room else attempt
        try:
            tracking = steps.track(self.store.database, weighed, sealed)
            is_urgent = "observed" in entry["ticket"] and not charge.answer.needs_journal
            tracked = await self.store.outage.promptly(tracking, is_urgent=is_urgent)
        except Exception as error:
            if charge.answer.needs_journal:
                # Recording it later would charge for an answer that nobody can be given.
                raise DatabaseUnavailable(
                    "The answer is too long for one payload, and PostgreSQL could not keep it.",
                    retryable=True,
                ) from None
            reason = error.message if isinstance(error, StepmeterError) else type(error).__name__
            _logger.warning("Step %s was answered and will be recorded later: %s", request.step_key, reason)
            await self.late.keep(attempt, sealed)
            return replace(charge, unrecorded=entry)
        finally:
            self.metrics.track_latency.record(timedelta(seconds=time.perf_counter() - started))
        self.late.announce(entry, tracked)
        if tracked.outcome == "charged":
            return replace(charge, is_new=True)
        if tracked.outcome == "given_up":
            raise refusals.given_up()
        if room and tracked.outcome == "no_room":
            raise InvalidRequest(room.refusal)
        if tracked.earlier_answer:
            # An earlier attempt got there first. Its answer is the one that was charged.
            charge = self.open(tracked.earlier_answer, request.organization_id, request.step_key) or charge
        return replace(charge, receipt={**charge.receipt, "credits": tracked.credits})

    async def note_uncharged(self, admission: Admission, answer: Answer) -> None:
        """Notes for the provider report that an answer reached nobody. It tries once, and never fails."""
        settings = self.store.settings
        if not settings.tracking or admission.provider_type != "SYSTEM":
            return
        with failing_alone(f"note step {admission.request.step_key} for the provider report"):
            entry = entry_of(admission, receipt_of(settings, admission, answer), answer)
            await self.store.outage.promptly(provider_usage.note_uncharged(self.store.database, entry))

    async def kept(self, organization_id: str, step_key: str) -> Charge | None:
        """A charged step with its answer, while the journal keeps that."""
        sealed = await steps.kept_answer(self.store.database, step_key)
        return self.open(sealed, organization_id, step_key) if sealed else None

    async def give_up(self, organization_id: str, step_key: str, started_before: float) -> Charge | None:
        """As `kept`. If there is none, the attempts that started before that moment are never charged."""
        giving_up = steps.give_up(self.store.database, step_key, started_before)
        sealed = await self.store.outage.unless_down(giving_up)
        return self.open(sealed, organization_id, step_key) if sealed else None

    def open(self, sealed: bytes, organization_id: str, step_key: str) -> Charge | None:
        plain = self.keyring.open(sealed, "answer", organization_id, step_key)
        return None if plain is None else Charge.decoded(plain)


def receipt_of(settings: Settings, admission: Admission, answer: Answer) -> ReceiptJson:
    quote = admission.quote
    credits, cost = price(settings, quote, answer.measurement)
    return {
        "organization_id": quote.request.organization_id,
        "provider": quote.provider,
        "model": quote.model,
        "model_type": quote.model_type,
        "provider_type": admission.provider_type,
        "credential_source": admission.credential_source,
        "usage": vars(answer.measurement.usage),
        "credits": credits if admission.provider_type == "SYSTEM" and settings.tracking else 0,
        "cost_usd": None if cost is None else format(cost, "f"),
        "response_time_ms": answer.response_time_ms,
        "summary": quote.request.summary,
    }


def entry_of(admission: Admission, receipt: ReceiptJson, answer: Answer) -> Entry:
    payer, origin = admission.request.payer, admission.request.origin
    entry: Entry = {
        **receipt,
        "summary": None,  # It may quote the prompt.
        "step_key": admission.request.step_key,
        "user_id": payer["user_id"],
        "team": payer.get("team"),
        "source": payer["source"] or origin.source,
        "source_id": payer["source_id"] or origin.source_id,
        "namespace": origin.namespace,
        "workflow_id_hex": origin.workflow_id and origin.workflow_id.encode().hex(),
        "run_id": origin.run_id,
        "is_local": origin.is_local,
        "ticket": admission.ticket,
        "idempotency_key": admission.request.idempotency_key,
        "root": payer.get("root") or origin.root,
        "refundable": None if admission.request.is_streamed else admission.request.refundable,
        "history_bytes": answer.history_bytes,
        "started_at": None,
        "sealed_answer": "",
    }
    return _EstimatedEntry(**entry, cost_is_estimated=True) if answer.measurement.is_estimated else entry
