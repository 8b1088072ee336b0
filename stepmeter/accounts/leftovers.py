"""Says what is left after a user is forgotten or an organization is deleted, and what to do about it."""

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core.text import count, shorten
from stepmeter.db import leftovers
from stepmeter.records import Leftover

_COPIES = (
    Leftover(
        "temporal_histories",
        "Temporal's histories keep ids, prompts and answers until the namespace's retention ends. To remove "
        "one sooner, run `temporal workflow delete`.",
    ),
    Leftover(
        "copies",
        "Your backups, logs, exports and delivered alerts are unchanged, and so is what the model providers "
        "have kept.",
    ),
)
_IN_STRIPE = {
    "stripe_subscription": "Stripe has not ended the subscription {ids}, so it may go on charging. "
    "Cancel it in Stripe.",
    "stripe_payment": "The payment {ids} is still open in Stripe, and its money may arrive. "
    "If it should not, void or refund it there.",
    "stripe_customer": "Stripe keeps the customer {ids}, with its address, cards and invoices. "
    "Delete it in Stripe if you need to.",
}


async def of_user(connection: AsyncConnection, organization_id: str, user_id: str) -> list[Leftover]:
    """Call this once the user has been cleared, so that it finds only what stays."""
    left = []
    for kind, (column, _) in leftovers.REASONS.items():
        total, naming = await leftovers.reasons(connection, organization_id, user_id, kind)
        ids = tuple(map(str, naming))
        # A reason can name a person in other words than their id, so those without it are counted too.
        if total:
            where = f"the reason of the {kind} {shorten(', '.join(ids), 200)}" if ids else "none of them"
            message = (
                f"The text typed as the reason of {count(total, kind)} stays, and may name the user. "
                f"The user's id is in {where}. To change one, update {column.table.fullname}.{column.name}."
            )
            left.append(Leftover(f"{kind}_reason", message, ids))
    if labels := await leftovers.labels_naming(connection, organization_id, user_id):
        message = f"The user's id is part of other names, which stay: {', '.join(labels)}."
        left.append(Leftover("labels", message))
    later = Leftover("later_calls", "A running workflow or a later call records the user again.")
    answers = Leftover(
        "kept_answers",
        "Answers that the journal keeps for retries stay, encrypted, until about an hour after their commit.",
    )
    return [*left, answers, *_COPIES, later]


async def of_organization(connection: AsyncConnection, organization_id: str) -> list[Leftover]:
    """Call this before the organization is deleted."""
    rows, left = await leftovers.in_stripe(connection, organization_id), []
    for kind, message in _IN_STRIPE.items():
        if ids := tuple(row["id"] for row in rows if row["kind"] == kind):
            left.append(Leftover(kind, message.format(ids=" and ".join(ids)), ids))
    later = Leftover(
        "later_calls",
        "Running workflows go on. Unless `create_organizations` is false, the organization's next call "
        "creates it again, on the free plan.",
    )
    totals = Leftover("totals", "Its credits, costs and revenue stay in totals that name nobody.")
    return [*left, *_COPIES, later, totals]
