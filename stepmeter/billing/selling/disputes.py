"""Finds a dispute that forbids charging a customer's saved payment method.

Stripe is asked, because the webhook that would tell of it may be late, lost or not subscribed to.
"""

from collections.abc import Callable
from contextlib import aclosing
from datetime import datetime, timedelta

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.billing import replies
from stepmeter.billing.api import Json, StripeApi
from stepmeter.db import billing

_DECIDED_FOR_US = ("won", "warning_closed")
_DECIDED_AGAINST_US = ("lost", "prevented")
_LONGEST_DISPUTE = timedelta(days=365)


async def find(
    store: Store, stripe: StripeApi, payer: RowMapping, counts_if_lost: Callable[[Json], bool]
) -> str | None:
    """Returns the id of a dispute or an inquiry that is open, or of a lost one that still counts.

    `payer` is a payment or an agreement to top-ups, either of which names an organization and its customer.
    """
    oldest, intents = await replies.clock(store) - _LONGEST_DISPUTE.total_seconds(), None
    async with aclosing(stripe.pages("disputes")) as pages:
        async for page, _ in pages:
            for dispute in page:
                status, paid_by = dispute["status"], dispute.get("payment_intent")
                is_over = status in _DECIDED_AGAINST_US and not counts_if_lost(dispute)
                if paid_by is None or is_over or status in _DECIDED_FOR_US:
                    continue
                # A dispute names no customer, so it is matched by its payment.
                if intents is None:
                    listed = await stripe.newest("payment_intents", customer=payer["customer_id"])
                    intents = {each["id"] for each in listed}
                if paid_by in intents or await store.run(
                    billing.is_payment_of, payer["organization_id"], paid_by
                ):
                    return str(dispute["id"])
            if page and page[-1].get("created", oldest) < oldest:
                break
    return None


def is_since(payload: Json, moment: datetime) -> bool:
    """Says whether a dispute or a refund was made at a moment or later."""
    return "created" not in payload or bool(payload["created"] >= int(moment.timestamp()))
