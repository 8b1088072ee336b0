"""Moves an organization's allowance when, and only as far as, its entitlement has moved."""

from dataclasses import replace
from datetime import UTC, datetime

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.billing.entitlement import Entitlement, entitlement
from stepmeter.billing.facts import Event, Invoice, kept
from stepmeter.billing.windows import window
from stepmeter.db import billing, organizations
from stepmeter.db.organizations import Allowance
from stepmeter.settings import Settings


async def last_entitlement(connection: AsyncConnection, organization_id: str) -> Entitlement | None:
    stored = await billing.entitlement(connection, organization_id)
    return Entitlement(**stored) if stored else None


async def follow(connection: AsyncConnection, settings: Settings, organization_id: str, event: Event) -> bool:
    """Brings a locked organization in line with its events, on account of `event`. True if it changed."""
    last = await last_entitlement(connection, organization_id)
    new = entitlement(settings, kept(await billing.events_of_organization(connection, organization_id)), last)
    if new == last:
        return False
    await billing.save_entitlement(connection, organization_id, new.model_dump() if new else None)
    row = await organizations.get(connection, organization_id)
    assert row is not None
    current = Allowance.of(row)
    if new is not None:
        allowance, cause = _merged(settings, current, last, new), _cause(last, new, event)
        if current.stripe_subscription_id is None and current.quota_type == allowance.quota_type == "paid":
            allowance = await _with_open_period(connection, organization_id, allowance)
    elif current.stripe_subscription_id is not None:
        now = await organizations.now(connection)
        allowance = Allowance("free", "free", settings.plans["free"].credits, anchor=now, opens_at=now)
        cause = f"Stripe subscription {current.stripe_subscription_id} no longer maps to this organization"
    else:
        return False
    if allowance != current:
        await organizations.set_allowance(connection, organization_id, allowance, cause, event.id)
    return allowance != current


async def _with_open_period(
    connection: AsyncConnection, organization_id: str, allowance: Allowance
) -> Allowance:
    """A paid period that was opened by hand keeps its usage, if it began within Stripe's present window."""
    now = await organizations.now(connection)
    opened = await organizations.period_start(connection, organization_id)
    window_start = _time(window(int(allowance.anchor.timestamp()), int(now.timestamp()))[0])
    return (
        replace(allowance, reset_window=window_start, reset_at=opened)
        if opened >= window_start
        else allowance
    )


def _merged(settings: Settings, current: Allowance, last: Entitlement | None, new: Entitlement) -> Allowance:
    """The new entitlement, with whatever the operator set by hand that it does not contradict."""
    allowance = _allowance(settings, new)
    if last is not None and _allowance(settings, last) == allowance:
        return current
    if last is not None and last.plan == new.plan:
        is_as_left = (current.quota_type, current.anchor) == (last.quota_type, _time(last.anchor))
        if new.quota_type != "paid" and not is_as_left:
            return current
        if current.quota_type == new.quota_type:
            allowance = replace(
                allowance,
                plan=current.plan,
                credit_limit=current.credit_limit,
                custom_limit=current.custom_limit,
            )
    same_windows = (current.quota_type, current.anchor) == (allowance.quota_type, allowance.anchor)
    if same_windows and current.reset_at and current.reset_at > (allowance.reset_at or _time(0)):
        allowance = replace(allowance, reset_window=current.reset_window, reset_at=current.reset_at)
    return allowance


def _allowance(settings: Settings, given: Entitlement) -> Allowance:
    plan, resumed_at = settings.plans.get(given.plan), given.resumed_at
    return Allowance(
        given.quota_type,
        given.plan,
        plan.credits if plan else given.price_credits,
        anchor=_time(given.anchor),
        opens_at=_time(given.opens_at),
        paid_through=_time(given.paid_through) if given.paid_through else None,
        stripe_subscription_id=None if given.quota_type == "free" else given.subscription_id,
        reset_window=_time(window(given.anchor, resumed_at)[0]) if resumed_at else None,
        reset_at=_time(resumed_at) if resumed_at else None,
    )


def _cause(last: Entitlement | None, new: Entitlement, event: Event) -> str:
    same_plan = last is not None and (last.plan, last.subscription_id) == (new.plan, new.subscription_id)
    if same_plan and isinstance(event.fact, Invoice) and new.paid_through:
        return f"Stripe invoice {event.fact.id} was paid; credits renew until {_time(new.paid_through):%F}"
    price = f" on the price {new.price}" if new.price else ""
    return f"Stripe subscription {new.subscription_id} is {new.status}{price}"


def _time(seconds: int) -> datetime:
    return datetime.fromtimestamp(seconds, UTC)
