"""Keeps what an import has set, so that a balance is the same whether Stripe's events come before or after.

Each rule here goes by the events' own times, and never by the order in which they arrived.
"""

from collections.abc import Sequence
from dataclasses import replace

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.billing import packs
from stepmeter.billing.entitlement import Entitlement
from stepmeter.billing.facts import (
    LIVE,
    ChargeRefund,
    Dispute,
    StripeEvent,
    SubscriptionState,
    by_object,
    of_kind,
)
from stepmeter.billing.history import History
from stepmeter.db import imports
from stepmeter.db.imports import LastImport
from stepmeter.db.organizations import Allowance
from stepmeter.settings import Settings


def with_imported_limit(
    settings: Settings,
    allowance: Allowance,
    due: Allowance,
    imported: LastImport,
    events: Sequence[StripeEvent],
    given: Entitlement,
) -> Allowance:
    """Gives an allowance the file's limit while the plan is still the file's, and otherwise Stripe's."""
    if imported.credit_limit is None:
        return allowance
    moment, plans = int(imported.imported_at.timestamp()), _plans(settings, events, given)
    since = {plan for at, plan in plans if at > moment}
    before = [plan for at, plan in plans if at <= moment and plan != "free"]
    agreed = imported.plan or (before[-1] if before else given.plan)
    is_same_kind = given.quota_type == "paid" or imported.plan is not None
    if given.plan == agreed and is_same_kind and (agreed == "trial" or since <= {agreed}):
        return replace(allowance, credit_limit=imported.credit_limit, custom_limit=True)
    if allowance.custom_limit and allowance.quota_type == due.quota_type:
        return replace(allowance, plan=due.plan, credit_limit=due.credit_limit, custom_limit=False)
    return allowance


def _plans(settings: Settings, events: Sequence[StripeEvent], given: Entitlement) -> list[tuple[int, str]]:
    """Returns the plans that the subscription's events show, in order and with their times, but no trial."""
    history, plans = History(settings, by_object(events)[given.subscription_id], given.prices), []
    for event, subscription in history.mapped:
        status, item = subscription.terms.status, history.plan_item(subscription.terms)
        if status != "trialing":
            plans.append((event.created, history.plans[item.price] if item and status in LIVE else "free"))
    # An earlier subscription that ended before this one began left the organization on the free plan.
    began = plans[0][0] if plans else 0
    states = of_kind(SubscriptionState, events)
    ends = (event.created for event, state in states if state.terms.status == "canceled")
    return [*((at, "free") for at in ends if at < began), *plans]


def only_catches_up(imported: LastImport, events: Sequence[StripeEvent]) -> bool:
    """Says whether no webhook has told of a change to a subscription since the import."""
    moment = imported.imported_at.timestamp()
    return all(event.asked_at or event.created <= moment for event, _ in of_kind(SubscriptionState, events))


async def pack_problems(
    connection: AsyncConnection, organization_id: str, events: Sequence[StripeEvent]
) -> dict[str, str] | None:
    """Returns None unless these events are of a pack that an import's `extra_credits` have counted.

    The file did not say how much of that pack was left. So if its money goes back later, the operator must
    decide what to revoke, and the result has a problem for each such event.
    """
    paid_at = min((event.created for event, _ in packs.purchases(events)), default=None)
    imported = await imports.last(connection, organization_id) if paid_at else None
    if not (paid_at and imported and imported.packs_counted_until):
        return None
    moment = int(imported.packs_counted_until.timestamp())
    if paid_at >= moment:
        return None
    problem = (
        "Money went back for a pack that was paid before the import, so no credits were revoked. Revoke "
        "what is left of it with `stepmeter grants revoke`, or import a lower `extra_credits`. Then dismiss "
        "this event."
    )
    losses = [event for event, _ in of_kind(ChargeRefund, events)]
    losses += [event for event, dispute in of_kind(Dispute, events) if dispute.is_lost]
    return {event.id: problem for event in losses if event.created >= moment}
