"""Holds for callers in other processes. One request takes the guard's leave, and a later one ends it.

No process waits in between, so there is no `Attempt`. The admission is stored instead, and the charge hands
it to the journal as any late step would. In an outage in which calls go ahead, it cannot be stored, so the
hold's id carries it. That id is sealed, because it has the price and the user's id, and is part of URLs.
"""

import base64
import hashlib
import json
import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from pydantic import SecretStr

from stepmeter.accounts.store import Store
from stepmeter.core import checks
from stepmeter.core.encryption import Keyring
from stepmeter.core.errors import DatabaseUnavailable
from stepmeter.db import keyed_holds, steps
from stepmeter.db.keyed_holds import HoldEnding, StoredHold
from stepmeter.ledger import keys, quotes
from stepmeter.ledger.attempt import Caller
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.step import Admission, Answer, OwnCall, Quote, Request
from stepmeter.providers.target import Measurement
from stepmeter.records import Hold, HoldStatus
from stepmeter.settings import Settings

_ID = re.compile("[0-9a-f]{32}")
_MOST_REMEMBERED = 10_000


class Holds:
    """The methods that take an id return None if the organization has no such hold."""

    def __init__(self, store: Store, ledger: Callable[[], Ledger]) -> None:
        self._store, self._ledger = store, ledger
        self._recent: dict[tuple[str, str], StoredHold] = {}
        """This server's latest holds by organization and id, so that an outage does not stop their charge."""

    async def take(self, request: Request, seconds: float | None = None) -> Hold:
        """Returns the hold that the request's key has. One that has expired or was released is retaken."""
        earlier, charge = await keys.recall(self._store, request)
        settings = self._store.settings
        if charge:
            # `track_usage` leaves no hold behind, and the caller still needs one to go on with.
            unguarded = Admission(quotes.quote(settings, request), {})
            hold = earlier or await keys.remember(self._store, unguarded, 0, charge)
            hold, id = (hold, None) if hold else _carried(settings, unguarded, 0)
            return _record(hold, charge.credits, id=id, is_duplicate=True)
        if earlier and not earlier.has_expired:
            return _record(earlier)
        ledger = self._ledger()
        admission = await ledger.admit(request, Caller())
        assert isinstance(admission, Admission), "No answer is kept under an idempotency key."
        try:
            if seconds and admission.hold_id:
                held = (request.step_key, admission.hold_id, seconds)
                await self._store.outage.unless_down(steps.extend_hold(self._store.database, *held))
            seconds = seconds or settings.hold_seconds
            hold = self._noted(await keys.remember(self._store, admission, seconds))
            hold, id = (hold, None) if hold else _carried(settings, admission, seconds)
        except BaseException as error:
            await ledger.guard.release(admission, error)
            raise
        return _record(hold, id=id)

    async def get(self, organization_id: str, id: str) -> Hold | None:
        hold = await self._find(organization_id, id)
        if hold is None:
            return None
        looking = self._store.run(keyed_holds.charge_of, organization_id, hold.step_key)
        charge = await self._store.outage.unless_down(looking)
        return _record(hold, charge.credits if charge else None, id=id)

    async def charge(self, organization_id: str, id: str, measurement: Measurement) -> Hold | None:
        """Charges a hold once, even if it has expired. One that was released is returned as it is."""
        hold = await self._find(organization_id, id, "charge")
        if hold is None or hold.ending == "release":
            return _record(hold, id=id) if hold else None
        charge = await self._ledger().journal.charge(_admission(hold), Answer(None, None, measurement))
        if charge.unrecorded and charge.is_awaited:
            raise DatabaseUnavailable(
                "PostgreSQL has not taken the charge yet. Send it again.", retryable=True
            )
        is_duplicate = charge.is_tracked and not charge.is_new and charge.unrecorded is None
        return _record(hold, charge.receipt["credits"], id=id, is_duplicate=is_duplicate)

    async def release(self, organization_id: str, id: str) -> Hold | None:
        """Frees a hold's credits and its place. If its charge came first, it is returned as it is."""
        found = await self.get(organization_id, id)
        if found is None or found.status == "charged":
            return found
        hold = await self._find(organization_id, id, "release")
        self._ledger().guard.note_free_place(organization_id)
        return _record(hold, id=id) if hold else None

    async def _find(
        self, organization_id: str, id: str, ending: HoldEnding | None = None
    ) -> StoredHold | None:
        """The hold with this id, after it has been given the `ending` unless it has one."""
        store = self._store
        if not _ID.fullmatch(id):
            hold = _carried_by(store.settings, organization_id, id)
            return hold and replace(hold, ending=ending)
        if ending:
            finding = store.run(keyed_holds.end, organization_id, id, ending)
        else:
            finding = store.run(keyed_holds.find, organization_id, id)
        try:
            return self._noted(await store.outage.promptly(finding))
        except Exception as error:
            hold = self._recent.get((organization_id, id))
            if hold is None or not store.outage.excuses(error):
                raise
            return self._noted(replace(hold, ending=hold.ending or ending))

    def _noted(self, hold: StoredHold | None) -> StoredHold | None:
        if hold and self._store.outage.is_allowed:
            self._recent[hold.organization_id, hold.step_key] = hold
            if len(self._recent) > _MOST_REMEMBERED:
                del self._recent[next(iter(self._recent))]
        return hold


def _admission(hold: StoredHold) -> Admission:
    """The guard's leave, at the price and in the period for which it was given."""
    request = Request(
        step_key=hold.step_key,
        payer=checks.payer(hold.organization_id, hold.user_id, hold.team, hold.source, hold.source_id),
        origin=keys.direct_origin(),
        model=(hold.provider, hold.model),
        model_type=hold.model_type,
        content=OwnCall(None, None),
        quantity=hold.quantity,
        idempotency_key=hold.idempotency_key,
    )
    quote = Quote(request, hold.provider, hold.model, hold.model_type, hold.credits, hold.rate, hold.per)
    return Admission(quote, hold.ticket)


def _record(
    hold: StoredHold, charged: int | None = None, *, id: str | None = None, is_duplicate: bool = False
) -> Hold:
    status: HoldStatus = "expired" if hold.has_expired else "held"
    if charged is not None:
        status = "charged"
    elif hold.ending == "release":
        status = "released"
    return Hold(
        id=id or hold.step_key,
        status=status,
        model=f"{hold.provider}:{hold.model}",
        quantity=_number(hold.quantity),
        credits=hold.credits if charged is None else charged,
        idempotency_key=hold.idempotency_key,
        expires_at=hold.expires_at,
        is_duplicate=is_duplicate,
    )


def _number(quantity: Decimal | None) -> int | float | None:
    if quantity is None:
        return None
    return float(quantity) if quantity % 1 else int(quantity)


def _carried(settings: Settings, admission: Admission, seconds: float) -> tuple[StoredHold, str]:
    """An admission as a hold that lasts this long, with its id."""
    terms = vars(keys.terms_of(admission))
    expires_at = datetime.now(UTC) + timedelta(seconds=seconds)
    plain = json.dumps([terms, expires_at], default=str).encode()
    id = base64.urlsafe_b64encode(_keyring(settings).seal(plain, "hold", admission.request.organization_id))
    return StoredHold(**terms, expires_at=expires_at, has_expired=False, ending=None), id.decode().rstrip("=")


def _carried_by(settings: Settings, organization_id: str, id: str) -> StoredHold | None:
    """The hold that an id carries, or None if it is not one of this organization's."""
    plain = None
    with suppress(ValueError):
        plain = _keyring(settings).open(base64.urlsafe_b64decode(id + "=="), "hold", organization_id)
    if plain is None:
        return None
    terms, expiry = json.loads(plain)
    terms["quantity"] = terms["quantity"] and Decimal(terms["quantity"])
    ends_at = datetime.fromisoformat(expiry)
    return StoredHold(**terms, expires_at=ends_at, has_expired=ends_at <= datetime.now(UTC), ending=None)


def _keyring(settings: Settings) -> Keyring:
    """A server needs no encryption keys, but it has the token without which it takes no hold."""
    secrets = settings.secrets
    if secrets.encryption_keys or secrets.api_token is None:
        return Keyring(secrets.encryption_keys)
    derived = hashlib.sha256(b"stepmeter holds" + secrets.api_token.get_secret_value().encode()).digest()
    return Keyring([SecretStr(base64.urlsafe_b64encode(derived).decode())])
