"""Usage that callers hand in."""

import asyncio
import logging
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from typing import get_args

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store, not_found
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.requests import CredentialSource, Usage
from stepmeter.core.text import digest, quoted
from stepmeter.core.wire import Entry, Ticket
from stepmeter.db import keyed_holds, organizations, steps
from stepmeter.db.keyed_holds import HoldTerms
from stepmeter.ledger.journal import entry_of, receipt_of
from stepmeter.ledger.keys import terms_of
from stepmeter.ledger.late import ticket_in_outage
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.quotes import quote
from stepmeter.ledger.step import Admission, Answer, Origin, OwnCall, Request
from stepmeter.providers.target import Measurement
from stepmeter.records import Charge, UsageRequest
from stepmeter.settings import Settings
from stepmeter.settings.enforcement import is_observing

_logger = logging.getLogger("stepmeter")

MAX_BATCH = 1000


class UsageRecorder:
    def __init__(self, store: Store, ledger: Callable[[], Ledger]) -> None:
        self._store, self._ledger = store, ledger

    async def track_usage(self, request: UsageRequest, *, idempotency_key: str | None = None) -> Charge:
        """Records a call that was made outside Stepmeter. It has happened, so no limit refuses it."""
        if idempotency_key is not None:
            _check(request)
            if request.idempotency_key not in (None, idempotency_key):
                raise InvalidRequest("The request has another `idempotency_key`. Give only one.")
            request = replace(request, idempotency_key=idempotency_key)
        return (await self.track_usage_batch([request]))[0]

    async def track_usage_batch(
        self, requests: Sequence[UsageRequest], *, idempotency_key: str | None = None
    ) -> list[Charge]:
        """Records all the calls or none, in aggregated usage rows.

        A request's own idempotency key wins over the batch's, which covers each position in the batch.
        Keys are remembered for `journal_retention_days`.
        """
        if len(requests) > MAX_BATCH:
            raise InvalidRequest(f"A batch holds at most {MAX_BATCH:,} requests. Split it.")
        settings = self._store.settings
        run_id = f"batch-{uuid.uuid4()}"
        batch_key = _key_text(idempotency_key)
        # In a thread, because the first estimate loads the price list.
        priced = await asyncio.to_thread(
            lambda: [_priced(settings, each, run_id, batch_key, n) for n, each in enumerate(requests)]
        )
        entries = [entry for entry, _ in priced]
        if not (entries and settings.tracking):
            return [Charge(credits=0, is_duplicate=False) for _ in entries]
        if charges := await self._store.outage.unless_down(self._record(priced)):
            return charges
        _logger.warning("PostgreSQL is unavailable, so usage that was handed in will be recorded later.")
        for entry in entries:
            entry["ticket"] = ticket_in_outage(settings) | entry["ticket"]
        await asyncio.gather(*map(self._ledger().journal.late.keep, entries))
        return [Charge(credits=entry["credits"], is_duplicate=False) for entry in entries]

    async def _record(self, priced: Sequence[tuple[Entry, HoldTerms | None]]) -> list[Charge]:
        settings, rules = self._store.settings, self._store.rules
        entries = [entry for entry, _ in priced]
        payers = sorted({entry["organization_id"] for entry in entries})

        async def lock(connection: AsyncConnection) -> None:
            for payer in payers if settings.create_organizations or is_observing(settings) else ():
                await organizations.create_on_first_call(connection, payer, rules)
            if missing := set(payers) - await organizations.lock_all(connection, payers):
                raise not_found(min(missing))

        async with self._store.database.opened_by(lock, turn=" ".join(payers)) as (connection, _):
            outcomes = await steps.track_and_commit(connection, entries, rules)
            pairs = zip(priced, outcomes, strict=True)
            if asked := [terms for (_, terms), each in pairs if terms and each.outcome == "charged"]:
                await keyed_holds.save_tracked(connection, asked)
            dated = [entry["step_key"] for entry in entries if "ran_at" in entry["ticket"]]
            backdated = await steps.backdated(connection, dated) if dated else {}
        charges = [
            Charge(each.credits, each.outcome == "duplicate", key in backdated, backdated.get(key))
            for key, each in zip((entry["step_key"] for entry in entries), outcomes, strict=True)
        ]
        _warn_of_differences(entries, charges)
        return charges


def _key_text(key: object) -> str | None:
    """The number 0 is a key too, such as that of the first batch in a loop."""
    return checks.as_str("idempotency_key", key) if key or type(key) is int else None


def _warn_of_differences(entries: Sequence[Entry], charges: Sequence[Charge]) -> None:
    """One warning for a batch, about its first key that was used before for other credits."""
    for entry, charge in zip(entries, charges, strict=True):
        if charge.is_duplicate and charge.credits != entry["credits"]:
            _logger.warning(
                "Usage of %s credits was not charged to %s, because its idempotency key was used before, "
                "for %s. Use another key for another call.",
                *(entry["credits"], quoted(entry["organization_id"]), charge.credits),
            )
            return


def _priced(
    settings: Settings, request: UsageRequest, run_id: str, batch_key: str | None, place: int
) -> tuple[Entry, HoldTerms | None]:
    """A request's entry. With a key and a quantity, also the terms that `meter.spend` must repeat."""
    _check(request)
    provider = checks.identifier("`provider`", request.provider).strip().lower()
    model = checks.optional_label("model", request.model)
    if model and model.lower().startswith(f"{provider}:"):
        model = model[len(provider) + 1 :] or None
    model_type = checks.identifier("`model_type`", request.model_type).strip().lower()
    if model is None:
        raise InvalidRequest("`model` is empty.")
    cost = request.cost
    if cost is None:
        from stepmeter.providers.prices import estimate_cost

        ran_at = request.timestamp or datetime.now(UTC)
        cost = estimate_cost(settings, provider, model, Measurement(request.usage), ran_at)
    checks.optional_id("idempotency_key", request.idempotency_key)
    key = _key_text(request.idempotency_key)
    payer = checks.payer(
        request.organization_id, request.user_id, request.team, request.source, request.source_id
    )
    step = Request(
        step_key=digest("usage", payer["organization_id"], key or (batch_key or run_id, place)),
        payer=payer,
        origin=Origin(run_id=run_id),
        model=(provider, model),
        model_type=model_type,
        content=OwnCall(request.credits, None),
        idempotency_key=checks.optional_label("idempotency_key", key or batch_key),
    )
    # The call has happened, so no guard is asked.
    ticket = Ticket(ran_at=request.timestamp.isoformat()) if request.timestamp else Ticket()
    admission = Admission(quote(settings, step), ticket, request.credential_source or request.provider_type)
    quantity = checks.optional_quantity(request.quantity)
    # The request's own `credits` are its whole price, so nothing multiplies them.
    used = Measurement(
        request.usage, stated_cost=cost, quantity=quantity if request.credits is None else None
    )
    answer = Answer(None, request.response_time_ms, used)
    entry = entry_of(admission, receipt_of(settings, admission, answer), answer)
    return entry, replace(terms_of(admission), quantity=quantity) if key and quantity is not None else None


def _check(request: UsageRequest) -> None:
    if not isinstance(request, UsageRequest) or not isinstance(request.usage, Usage):
        raise InvalidRequest("Usage is tracked as a `UsageRequest`, whose `usage` is a `Usage`.")
    checks.organization_id(request.organization_id)
    source = request.credential_source or request.provider_type
    if request.provider_type not in ("SYSTEM", "CUSTOM") or source not in get_args(CredentialSource):
        raise InvalidRequest(
            "`provider_type` is SYSTEM or CUSTOM, and `credential_source` is one of "
            f"{', '.join(get_args(CredentialSource))}."
        )
    if (source == "SYSTEM") != (request.provider_type == "SYSTEM"):
        raise InvalidRequest(f"A {request.provider_type} call cannot have the credential source {source}.")
    checks.usage(request.usage)
    for name in ("credits", "response_time_ms"):
        if (count := getattr(request, name)) is not None:
            checks.whole_number(name, count)
    if request.cost is not None:
        checks.cost(request.cost)
    if request.timestamp is not None:
        checks.moment("timestamp", request.timestamp)
