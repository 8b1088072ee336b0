"""What a call to Stripe showed of a payment, and the metadata by which its object is recognized."""

from dataclasses import dataclass

from sqlalchemy import RowMapping

from stepmeter.accounts.payments import MARK
from stepmeter.records import PaymentState

CREDITS = "stepmeter_credits"
"""The key in the metadata that says how many credits are paid for. Release 0.2 did not write it."""
ORGANIZATION_CREATED = "stepmeter_organization_created"
"""The key in an invoice's metadata that tells its organization from a deleted one with the same id."""
SUBSCRIPTION = "stepmeter_subscription"
"""The key in an invoice's metadata that names the subscription which ran the overage up."""
CANCELLED = "Cancelled by the operator"
"""How the `void_reason` of a payment begins if `cancel_payment` called it off."""


@dataclass(frozen=True)
class PaymentOutcome:
    state: PaymentState
    problem: str | None = None


def marks(payment: RowMapping) -> dict[str, str]:
    """Returns the metadata by which webhooks and reconciliation recognize a payment's object in Stripe."""
    named = {"stepmeter": payment["kind"], "organization_id": payment["organization_id"]}
    return named | {MARK: payment["key"], CREDITS: str(payment["credits"])}
