"""What a call to Stripe showed of a payment."""

from dataclasses import dataclass

from sqlalchemy import RowMapping

from stepmeter.accounts.payments import MARK
from stepmeter.records import PaymentState


@dataclass(frozen=True)
class PaymentOutcome:
    state: PaymentState
    problem: str | None = None


def marks(payment: RowMapping) -> dict[str, str]:
    """Returns the metadata by which webhooks and reconciliation recognize a payment's object in Stripe."""
    return {"stepmeter": payment["kind"], "organization_id": payment["organization_id"], MARK: payment["key"]}
