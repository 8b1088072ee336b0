"""Writes an organization's entitlement to its allowance, which is what the guard reads.

The entitlement is what Stripe's events give. The allowance can differ from it, because the operator may set a
plan or limit by hand. So the allowance changes only when, and only as far as, the entitlement has changed.
"""

from dataclasses import replace
from datetime import datetime

from pydantic import AliasChoices, Field
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.organizations import with_plan
from stepmeter.billing import readings
from stepmeter.billing.entitlement import Entitlement, entitlement
from stepmeter.billing.facts import Frozen, Invoice, StripeEvent, read_rows
from stepmeter.billing.imported import only_catches_up, with_imported_limit
from stepmeter.billing.readings import Reading
from stepmeter.billing.windows import as_time, window
from stepmeter.db import billing, imports, organizations, period_moves, rollovers
from stepmeter.db.imports import LastImport
from stepmeter.db.organizations import Allowance
from stepmeter.db.rules import rules
from stepmeter.settings import Settings


class Derivation(Frozen):
    """What an organization's events added up to when they were last read. It is stored."""

    derived: Entitlement
    grandfathered: Entitlement | None = Field(
        default=None, validation_alias=AliasChoices("spared", "grandfathered"), serialization_alias="spared"
    )
    """What release 0.1 had applied, where today's rules give something else. It stays in force until
    `derived` changes or the period ends, so that an upgrade neither refills nor cuts anyone.
    """
    grandfathered_until: int | None = Field(
        default=None,
        validation_alias=AliasChoices("spared_until", "grandfathered_until"),
        serialization_alias="spared_until",
    )


async def adopt(connection: AsyncConnection, settings: Settings, organization_id: str) -> None:
    """Gives its first derivation to a locked organization that release 0.1 left. Its period stays."""
    applied, derivation = await _stored(connection, organization_id)
    if applied is None or derivation is not None:
        return
    rows = await billing.events_of_organization(connection, organization_id)
    # An event that was still waiting for a mapping has had no effect yet.
    seen = [row for row in rows if row["problem"] is None]
    now = int((await organizations.now(connection)).timestamp())
    derived = entitlement(settings, read_rows(seen), applied, now)
    if derived is None:
        return
    current, due = await _current(connection, organization_id), _allowance(settings, derived)
    derivation = Derivation(derived=derived)
    if due != _allowance(settings, applied):
        (start, end), (_, present_end) = _window(due, now), _window(current, now)
        if current.stripe_subscription_id and current.quota_type == due.quota_type:
            present = await organizations.period_start(connection, organization_id)
            await period_moves.add(connection, organization_id, due.quota_type, _period(due, start), present)
        if derived.price_plan == applied.price_plan or derived.price != applied.price:
            until = min((each for each in (end, present_end) if each > now), default=None)
            derivation = Derivation(derived=derived, grandfathered=applied, grandfathered_until=until)
    await _save(connection, organization_id, derivation)


async def follow(
    connection: AsyncConnection,
    settings: Settings,
    organization_id: str,
    event: StripeEvent | None,
    reading: Reading | None = None,
) -> bool:
    """Brings a locked organization in line with its events, and returns True if its allowance changed.

    `event` is what the allowance's history names as the cause. A `reading` from before the lock was taken
    saves reading the events here, and must still be current.
    """
    reading = reading or await readings.of_organization(connection, settings, organization_id)
    await rollovers.before_change(connection, organization_id)
    imported = await imports.last(connection, organization_id)
    has_changed = await _follow(connection, settings, reading, imported, event)
    # An event that comes late may change nothing now, and still show that the limit had been lower.
    await _update_rollover(connection, settings, reading)
    if imported and has_changed and only_catches_up(imported, reading.events):
        await imports.restart_rollover(connection, organization_id)
    return has_changed


async def _update_rollover(connection: AsyncConnection, settings: Settings, reading: Reading) -> None:
    """Tells rollover which months were bought, if the organization's periods follow a subscription."""
    organization_id, given, bought = reading.organization_id, reading.entitlement, reading.bought
    if given and bought is not None:
        current = await _current(connection, organization_id)
        if current.custom_limit or current.plan != given.plan:
            bought = dict.fromkeys(bought)
        if given.subscription_id != current.stripe_subscription_id:
            bought = None
        elif start := reading.withdrawn:
            # Had the news of a failed renewal come after its month opened, the month before would have
            # rolled. So it rolls now too, and the order of the two events makes no difference.
            await organizations.change(connection, organization_id, paid_through=as_time(start + 1))
            await rollovers.after_change(connection, organization_id, rules(settings), bought)
            await organizations.change(connection, organization_id, paid_through=current.paid_through)
    await rollovers.after_change(connection, organization_id, rules(settings), bought)


async def _follow(
    connection: AsyncConnection,
    settings: Settings,
    reading: Reading,
    imported: LastImport | None,
    event: StripeEvent | None,
) -> bool:
    """Stores the entitlement, and moves the allowance as far as it differs from the last.

    `applied` is the entitlement that was last written to the allowance, and `new` is what the events give
    now. `current` is the allowance as it stands, with any changes that the operator made by hand.
    """
    organization_id, new = reading.organization_id, reading.entitlement
    applied, derivation = await _stored(connection, organization_id)
    moment = await organizations.now(connection)
    now = int(moment.timestamp())
    if new and derivation and _is_still_grandfathered(settings, derivation, applied, new, now):
        await organizations.change(connection, organization_id, seats=new.seats)
        await _save(connection, organization_id, derivation.model_copy(update={"derived": new}))
        return False
    if derivation != (latest := Derivation(derived=new) if new else None):
        await _save(connection, organization_id, latest)
    if new != applied:
        await billing.save_entitlement(connection, organization_id, new.model_dump() if new else None)
    current = await _current(connection, organization_id)
    await _remember_reset(
        connection, organization_id, current, _allowance(settings, applied) if applied else None
    )
    if new is not None:
        allowance, cause = _with_manual_changes(settings, current, applied, new), _cause(applied, new, event)
        due = _allowance(settings, new)
        if imported:
            allowance = with_imported_limit(settings, allowance, due, imported, reading.events, new)
        if (allowance.quota_type, allowance.anchor) == (due.quota_type, due.anchor):
            allowance = await _in_its_period(
                connection, organization_id, current, allowance, due, imported, now
            )
    elif applied and current.stripe_subscription_id is not None:
        allowance = Allowance("free", "free", settings.plans["free"].credits, anchor=moment, opens_at=moment)
        cause = f"Stripe subscription {current.stripe_subscription_id} no longer maps to this organization"
    else:
        return False
    if replace(allowance, opens_at=current.opens_at) == current and _window(allowance, now) == _window(
        current, now
    ):
        # Nothing that the organization can see has changed, so its history gets no entry.
        if allowance != current:
            await organizations.change(connection, organization_id, opens_at=allowance.opens_at)
        return False
    await organizations.set_allowance(
        connection, organization_id, allowance, cause, event.id if event else None
    )
    await period_moves.update_end(connection, organization_id)
    return True


def _is_still_grandfathered(
    settings: Settings, derivation: Derivation, applied: Entitlement | None, new: Entitlement, now: int
) -> bool:
    """Says whether what release 0.1 applied stays in force: its period lasts, and nothing has changed."""
    if applied is None or derivation.grandfathered != applied:
        return False
    # Release 0.1 kept no quantities. Learning one is no change, unless the limit depends on it.
    due, was_due = (replace(_allowance(settings, each), seats=1) for each in (new, derivation.derived))
    return due == was_due and (derivation.grandfathered_until is None or now < derivation.grandfathered_until)


async def _stored(
    connection: AsyncConnection, organization_id: str
) -> tuple[Entitlement | None, Derivation | None]:
    """Returns the entitlement that was last applied, and the last derivation. Either may be None."""
    applied, derivation = await billing.entitlements_of(connection, organization_id)
    return Entitlement(**applied) if applied else None, Derivation(**derivation) if derivation else None


async def _save(connection: AsyncConnection, organization_id: str, derivation: Derivation | None) -> None:
    reviews = (derivation.derived.review_at, derivation.grandfathered_until) if derivation else ()
    review_at = min(map(as_time, filter(None, reviews)), default=None)
    await billing.save_derivation(
        connection, organization_id, derivation and derivation.model_dump(by_alias=True), review_at
    )


async def _current(connection: AsyncConnection, organization_id: str) -> Allowance:
    row = await organizations.get(connection, organization_id)
    assert row is not None
    return Allowance.of(row)


async def _remember_reset(
    connection: AsyncConnection, organization_id: str, current: Allowance, applied: Allowance | None
) -> None:
    """Records a reset made under release 0.1, which noted it only in the allowance that is about to go."""
    if current.reset_window and current.reset_at and current.reset_at != (applied and applied.reset_at):
        await period_moves.add(
            connection, organization_id, current.quota_type, current.reset_window, current.reset_at
        )


async def _in_its_period(
    connection: AsyncConnection,
    organization_id: str,
    current: Allowance,
    allowance: Allowance,
    due: Allowance,
    imported: LastImport | None,
    now: int,
) -> Allowance:
    """Points the present window to the period that counts its usage, which a reset may have moved."""
    start = _window(due, now)[0]
    own, begins = _period(due, start), as_time(start)
    if imported and (kept := imported.period_for(due.quota_type, max(own, begins))):
        # The operator may have reset that period since.
        resets = await period_moves.of(connection, organization_id, due.quota_type, [kept])
        await period_moves.add(connection, organization_id, due.quota_type, own, resets.get(kept, kept))
    elif current.stripe_subscription_id is None and current.quota_type == due.quota_type == "paid":
        # A paid period that was opened by hand keeps its usage, if it began within Stripe's present window.
        opened = await organizations.period_start(connection, organization_id)
        if opened >= begins:
            await period_moves.add(connection, organization_id, "paid", own, opened)
    moves = await period_moves.of(connection, organization_id, due.quota_type, [own, begins])
    period = moves.get(own, own)
    if begins in moves and moves[begins] > own:
        period = max(period, moves[begins])
    return allowance if period == own else replace(allowance, reset_window=begins, reset_at=period)


def _with_manual_changes(
    settings: Settings, current: Allowance, last: Entitlement | None, new: Entitlement
) -> Allowance:
    """Returns the new allowance, with whatever the operator set by hand that it does not contradict."""
    allowance = _allowance(settings, new)
    if last is not None and _allowance(settings, last) == allowance:
        return current
    if last is not None and last.plan == new.plan:
        is_as_left = (current.quota_type, current.anchor) == (last.quota_type, as_time(last.anchor))
        if new.quota_type != "paid" and not is_as_left:
            return current
        if current.quota_type == new.quota_type:
            by_hand = replace(allowance, credit_limit=current.credit_limit, custom_limit=current.custom_limit)
            allowance = with_plan(settings, by_hand, current.plan)
    return allowance


def _allowance(settings: Settings, given: Entitlement) -> Allowance:
    """Translates an entitlement into an allowance."""
    moment, period = given.opens_at, given.carried_from
    if given.resumed_at:
        moment = period = given.resumed_at
    allowance = Allowance(
        given.quota_type,
        given.plan,
        {plan: credits for _, plan, credits in given.prices}.get(given.plan, given.price_credits),
        anchor=as_time(given.anchor),
        opens_at=as_time(given.opens_at),
        paid_through=as_time(given.paid_through) if given.paid_through else None,
        stripe_subscription_id=None if given.quota_type == "free" else given.subscription_id,
        reset_window=as_time(window(given.anchor, moment)[0]) if period else None,
        reset_at=as_time(period) if period else None,
        seats=given.seats,
    )
    return with_plan(settings, allowance, given.plan)


def _window(allowance: Allowance, now: int) -> tuple[int, int]:
    """Returns the window in force, as `stepmeter.period_at` finds it in the database."""
    anchor = int(allowance.anchor.timestamp())
    through = int(allowance.paid_through.timestamp()) if allowance.paid_through else None
    if allowance.quota_type == "trial":
        return anchor, through or window(anchor, anchor)[1]
    return window(anchor, max(int(allowance.opens_at.timestamp()), min(now, through - 1) if through else now))


def _period(allowance: Allowance, window_start: int) -> datetime:
    start = as_time(window_start)
    return allowance.reset_at if allowance.reset_at and allowance.reset_window == start else start


def _cause(last: Entitlement | None, new: Entitlement, event: StripeEvent | None) -> str:
    """Words the change for the allowance's history."""
    same_plan = last is not None and (last.plan, last.subscription_id) == (new.plan, new.subscription_id)
    if same_plan and event and isinstance(event.fact, Invoice) and new.paid_through:
        return f"Stripe invoice {event.fact.id} was paid; credits renew until {as_time(new.paid_through):%F}"
    price = f" on the price {new.price}" if new.price else ""
    return f"Stripe subscription {new.subscription_id} is {new.status}{price}"
