"""Work that the caller does itself and names by an idempotency key: `meter.spend`, and holds over HTTP.

The key makes the step's key, as it does for `track_usage`, so the journal charges it once for all three.
"""

import time
from decimal import Decimal

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import digest, quoted
from stepmeter.core.wire import Payer
from stepmeter.db import keyed_holds
from stepmeter.db.keyed_holds import EarlierCharge, HoldTerms, StoredHold
from stepmeter.ledger.step import Admission, Origin, OwnCall, Request
from stepmeter.settings import Settings


def direct_origin() -> Origin:
    """One run for a minute's calls, so that they fold into few usage rows."""
    return Origin(run_id=f"direct-{time.time() // 60:.0f}")


def model_type_of(settings: Settings, provider: str, model: str, given: str | None) -> str:
    """If neither the caller nor a rule says, a provider's model is "llm", and own work is "other"."""
    if given is not None:
        return checks.identifier("`model_type`", given).strip().lower()
    return settings.model(f"{provider}:{model}").type or (
        "llm" if provider in settings.providers else "other"
    )


def own_request(
    settings: Settings,
    payer: Payer,
    model: str,
    model_type: str | None,
    quantity: checks.Quantity | None,
    key: checks.Id | None,
) -> Request:
    """Checks the caller's arguments. Without a `key`, the request has no step key yet."""
    provider, name = checks.split_model(checks.string("`model`", model))
    stored_key = checks.optional_id("idempotency_key", key)
    if key is not None and not (stored_key and stored_key.strip()):
        raise InvalidRequest("`idempotency_key` is empty.")
    return Request(
        step_key="" if key is None else digest("usage", payer["organization_id"], str(key)),
        payer=payer,
        origin=direct_origin(),
        model=(provider, name),
        model_type=model_type_of(settings, provider, name, model_type),
        content=OwnCall(None, None),
        quantity=checks.optional_quantity(quantity),
        idempotency_key=stored_key,
    )


async def recall(store: Store, request: Request) -> tuple[StoredHold | None, EarlierCharge | None]:
    """The key's hold and charge so far. It raises `InvalidRequest` if it was first used for something else.

    In an outage in which calls go ahead, the key counts as new. The journal still charges it only once.
    """
    organization_id, step_key = request.organization_id, request.step_key

    async def look(connection: AsyncConnection) -> tuple[StoredHold | None, EarlierCharge | None]:
        hold = await keyed_holds.find(connection, organization_id, step_key)
        charge = await keyed_holds.charge_of(connection, organization_id, step_key)
        if hold:
            _check_same(request, f"{hold.provider}:{hold.model}", hold.quantity)
        elif charge:
            model = await keyed_holds.tracked_model(
                connection, organization_id, request.idempotency_key or ""
            )
            if model:
                _check_same(request, model, request.quantity)
        return hold, charge

    return await store.outage.unless_down(store.run(look)) or (None, None)


async def remember(
    store: Store, admission: Admission, seconds: float, charge: EarlierCharge | None = None
) -> StoredHold | None:
    """Stores what a key was admitted for. It raises as `recall` does, if another request has come between.

    It returns None in an outage in which calls go ahead.
    """
    if "unguarded" in admission.ticket:
        return None
    saving = store.run(keyed_holds.save, terms_of(admission), seconds, charge.recorded_at if charge else None)
    if hold := await store.outage.unless_down(saving):
        _check_same(admission.request, f"{hold.provider}:{hold.model}", hold.quantity)
    return hold


def terms_of(admission: Admission) -> HoldTerms:
    quote, request, payer = admission.quote, admission.request, admission.request.payer
    return HoldTerms(
        step_key=request.step_key,
        organization_id=request.organization_id,
        idempotency_key=request.idempotency_key or "",
        provider=quote.provider,
        model=quote.model,
        model_type=quote.model_type,
        quantity=request.quantity,
        credits=quote.credits or 0,
        rate=quote.rate,
        per=quote.per,
        user_id=payer["user_id"],
        team=payer.get("team"),
        source=payer["source"],
        source_id=payer["source_id"],
        ticket=admission.ticket,
    )


def _check_same(request: Request, model: str, quantity: Decimal | None) -> None:
    if (model, quantity) != (":".join(request.model or ()), request.quantity):
        amount = "no quantity" if quantity is None else f"a quantity of {quantity.normalize():,f}"
        asked = quoted(model) if quantity == request.quantity else f"{quoted(model)} with {amount}"
        raise InvalidRequest(
            f"The idempotency key {quoted(request.idempotency_key or '')} was first used for {asked}. "
            "Repeat that request, or use a new key."
        )
