"""The track: charges an answered step, and keeps its answer for a retry to find."""

import logging
import time
from dataclasses import dataclass, replace
from datetime import timedelta

from stepmeter.accounts.store import Store
from stepmeter.core.encryption import Keyring
from stepmeter.core.errors import StepmeterError
from stepmeter.core.wire import Entry, ReceiptJson
from stepmeter.db import steps
from stepmeter.ledger import refusals
from stepmeter.ledger.late import LateEntries
from stepmeter.ledger.metrics import Metrics
from stepmeter.ledger.quotes import final_price
from stepmeter.ledger.step import Admission, Answer, Charge
from stepmeter.settings import Settings

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Journal:
    store: Store
    keyring: Keyring
    late: LateEntries
    metrics: Metrics

    async def charge(self, admission: Admission, answer: Answer) -> Charge:
        """Never fails for the database's sake, which would pay the provider again: see `LateEntries`.

        An answer must be charged even if its caller is cancelled, so run this with `to_the_end`.
        """
        request, settings, started = admission.request, self.store.settings, time.perf_counter()
        if answer.unfinished_bytes is None:
            self.metrics.call(admission)
        charge = Charge(request.step_key, receipt_of(settings, admission, answer), answer, settings.tracking)
        if not settings.tracking:
            return charge
        entry, sealed = entry_of(admission, charge.receipt), b""
        if answer.content is not None:
            plain = charge.encoded(charge.head())
            sealed = self.keyring.seal(plain, "answer", request.organization_id, request.step_key)
        attempt: Entry = {**entry, "started_at": request.started_at}
        try:
            tracked = await steps.track(self.store.database, attempt, sealed)
        except Exception as error:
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
        if tracked.earlier_answer:
            # An earlier attempt got there first. Its answer is the one that was charged.
            charge = self.open(tracked.earlier_answer, request.organization_id, request.step_key) or charge
        return replace(charge, receipt={**charge.receipt, "credits": tracked.credits})

    async def kept(self, organization_id: str, step_key: str) -> Charge | None:
        """A charged step with its answer, while the journal keeps that."""
        sealed = await steps.kept_answer(self.store.database, step_key)
        return self.open(sealed, organization_id, step_key) if sealed else None

    async def give_up(self, organization_id: str, step_key: str, started_before: float) -> Charge | None:
        """As `kept`. If there is none, the attempts that started before that moment are never charged."""
        sealed = await steps.give_up(self.store.database, step_key, started_before)
        return self.open(sealed, organization_id, step_key) if sealed else None

    def open(self, sealed: bytes, organization_id: str, step_key: str) -> Charge | None:
        plain = self.keyring.open(sealed, "answer", organization_id, step_key)
        return None if plain is None else Charge.decoded(plain)


def receipt_of(settings: Settings, admission: Admission, answer: Answer) -> ReceiptJson:
    quote = admission.quote
    credits, cost = final_price(settings, quote, answer)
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


def entry_of(admission: Admission, receipt: ReceiptJson) -> Entry:
    payer, origin = admission.request.payer, admission.request.origin
    return {
        **receipt,
        "summary": None,  # It may quote the prompt.
        "step_key": admission.request.step_key,
        "user_id": payer["user_id"],
        "source": payer["source"] or origin.source,
        "source_id": payer["source_id"] or origin.source_id,
        "namespace": origin.namespace,
        "workflow_id_hex": origin.workflow_id and origin.workflow_id.encode().hex(),
        "run_id": origin.run_id,
        "is_local": origin.is_local,
        "ticket": admission.ticket,
        "started_at": None,
        "sealed_answer": "",
    }
