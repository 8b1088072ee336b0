"""What a call to Stripe showed of a payment."""

from dataclasses import dataclass

from sqlalchemy import RowMapping

from stepmeter.accounts.payments import MARK
from stepmeter.records import PaymentState


@dataclass(frozen=True)
class Outcome:
    state: PaymentState
    problem: str | None = None


def marks(payment: RowMapping) -> dict[str, str]:
    """The metadata by which webhooks and reconciliation know a payment's object."""
    return {"stepmeter": payment["kind"], "organization_id": payment["organization_id"], MARK: payment["key"]}
