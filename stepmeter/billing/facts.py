"""What Stepmeter keeps of a Stripe event. Histories and the database hold these, so fields are only added.

Times are Unix seconds.
"""

from collections.abc import Iterable
from typing import Annotated, Literal, TypeVar

from pydantic import BaseModel, ConfigDict, Field
from sqlalchemy import RowMapping

PAID = ("active", "past_due")
LIVE = (*PAID, "trialing")
NEVER_LIVE = ("incomplete", "incomplete_expired")
FINAL = ("canceled", "incomplete_expired")


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class Item(Frozen):
    price: str
    lookup_key: str | None
    start: int
    end: int


class Terms(Frozen):
    """The part of a subscription on which an allowance depends."""

    status: str
    anchor: int
    items: tuple[Item, ...]
    trial_start: int | None
    organization_id: str | None


class _Fact(Frozen):
    id: str
    subject_id: str
    """The subscription or payment that it is about."""
    customer_id: str | None


class Subscription(_Fact):
    kind: Literal["subscription"] = "subscription"
    terms: Terms
    earlier_terms: Terms | None
    """What an update changed them from."""
    created: int
    ended_at: int | None
    is_truncated: bool


class Line(Frozen):
    price: str | None
    start: int
    end: int
    is_proration: bool


class Invoice(_Fact):
    kind: Literal["invoice"] = "invoice"
    organization_id: str | None
    lines: tuple[Line, ...]
    opens_at: int | None
    """The start of the billing cycle that it pays for, where its lines may not say."""
    is_renewal: bool
    is_truncated: bool


class Checkout(_Fact):
    kind: Literal["checkout"] = "checkout"
    organization_id: str | None
    pack: str | None
    is_subscription: bool
    is_paid: bool


class Refund(_Fact):
    kind: Literal["refund"] = "refund"
    amount: int
    amount_refunded: int
    """In all, so far."""


class Pointer(Frozen):
    """All that a thin event says."""

    kind: Literal["pointer"] = "pointer"
    object: str
    id: str


Fact = Subscription | Invoice | Checkout | Refund
FactT = TypeVar("FactT", bound=Fact)


class Event(Frozen):
    id: str
    type: str
    created: int
    live_mode: bool | None
    fact: Annotated[Fact | Pointer, Field(discriminator="kind")]
    asked_at: float | None = None
    """When Stripe was asked, by the ledger's clock, if the fact is its reply."""
    received_at: float = Field(default=0, exclude=True)


def kept(rows: Iterable[RowMapping]) -> list[Event]:
    """Reads rows of `stripe_events`."""
    return [Event(**row["facts"], received_at=row["received_at"].timestamp()) for row in rows]


def of_kind(kind: type[FactT], events: Iterable[Event]) -> list[tuple[Event, FactT]]:
    return [(event, event.fact) for event in events if isinstance(event.fact, kind)]
