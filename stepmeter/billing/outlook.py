"""What is about to happen to an organization's subscription, by the events that Stripe has sent."""

from dataclasses import dataclass
from datetime import datetime

from stepmeter.accounts.store import Store
from stepmeter.billing.facts import FINAL, read_rows
from stepmeter.billing.timeline import in_order
from stepmeter.billing.windows import as_time
from stepmeter.db import billing


@dataclass(frozen=True)
class Outlook:
    ends_at: datetime | None = None
    """When the subscription is set to end. It is None for one that goes on."""
    trial_ends_at: datetime | None = None
    """When a trial in Stripe turns into a paid plan."""
    price: str | None = None
    """The id of the price at which the plan is billed."""


async def outlook_of(store: Store, organization_id: str) -> Outlook:
    async with store.organization(organization_id) as (connection, organization):
        subscription_id = organization["stripe_subscription_id"]
        if subscription_id is None or organization["quota_type"] == "free" or store.settings.self_hosted:
            return Outlook()
        events = read_rows(await billing.states_of(connection, subscription_id))
        given, _ = await billing.entitlements_of(connection, organization_id)
    if not (snapshots := in_order(events)):
        return Outlook()
    _, latest = snapshots[-1]
    if latest.terms.status in FINAL:
        return Outlook(ends_at=organization["paid_through"])
    trial_end = latest.trial_end if latest.terms.status == "trialing" else None
    return Outlook(
        ends_at=as_time(latest.cancel_at) if latest.cancel_at else None,
        trial_ends_at=as_time(trial_end) if trial_end else None,
        price=given["price"] if given and given.get("price_plan") == organization["plan"] else None,
    )
