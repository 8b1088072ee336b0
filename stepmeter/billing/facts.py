"""What Stepmeter keeps of a Stripe event. Histories and the database hold these, so fields are only added.

Times are Unix seconds, and amounts are in a currency's minor units.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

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
    quantity: int = 1


class Terms(Frozen):
    """The part of a subscription on which an allowance depends."""

    status: str
    anchor: int
    items: tuple[Item, ...]
    trial_start: int | None
    organization_id: str | None
    is_invoiced: bool = False
    """Whether Stripe sends invoices for it, to be paid within `days_until_due`."""
    days_until_due: int | None = None


class _Fact(Frozen):
    id: str
    subject_id: str
    """The subscription, payment or invoice that it is about."""
    customer_id: str | None
    account_id: str | None = None
    """The customer's other id, with Accounts v2. An organization may be linked by either."""


class Subscription(_Fact):
    kind: Literal["subscription"] = "subscription"
    terms: Terms
    earlier_terms: Terms | None
    """What an update changed them from."""
    created: int
    ended_at: int | None
    is_truncated: bool
    trial_end: int | None = None
    has_test_clock: bool = False


class Line(Frozen):
    price: str | None
    start: int
    end: int
    is_proration: bool


class Entry(Line):
    """Any line of an invoice."""

    effect: Literal["buys", "credits", "none"] = "buys"
    """What it does to the time from `start` to `end`."""
    amount: int | None = None
    net: int | None = None
    """Without discounts and tax."""
    quantity: int | None = None


class Invoice(_Fact):
    """A paid one. Outside a subscription it is its own subject."""

    kind: Literal["invoice"] = "invoice"
    organization_id: str | None
    lines: tuple[Line, ...]
    """Those that buy time, which is all that release 0.1 keeps and reads."""
    opens_at: int | None
    """The start of the billing cycle that it pays for, where its lines may not say."""
    is_renewal: bool
    is_truncated: bool
    entries: tuple[Entry, ...] | None = None
    created: int | None = None
    currency: str | None = None
    total: int | None = None
    net: int | None = None
    forgiven: int = 0
    """Credit notes from before it was paid."""
    payment_id: str | None = None
    is_overage: bool = False

    @property
    def all_lines(self) -> tuple[Entry, ...]:
        if self.entries is None:
            return tuple(Entry(**line.model_dump()) for line in self.lines)
        return self.entries


class Bill(_Fact):
    """A subscription's invoice that has been sent, or given up."""

    kind: Literal["bill"] = "bill"
    opens_at: int
    due_at: int
    """0 once it is void or uncollectible."""


class Checkout(_Fact):
    """A session, or the PaymentIntent of an automatic top-up."""

    kind: Literal["checkout"] = "checkout"
    organization_id: str | None
    pack: str | None
    is_subscription: bool
    is_paid: bool
    currency: str | None = None
    total: int | None = None
    net: int | None = None
    invoice_id: str | None = None


class Refund(_Fact):
    kind: Literal["refund"] = "refund"
    amount: int
    amount_refunded: int
    """In all, so far."""


class FailedRefund(_Fact):
    kind: Literal["failed_refund"] = "failed_refund"
    amount: int


class Dispute(_Fact):
    """One that has been decided."""

    kind: Literal["dispute"] = "dispute"
    amount: int
    is_lost: bool


class CreditNote(_Fact):
    kind: Literal["credit_note"] = "credit_note"
    before_payment: int
    after_payment: int
    refunded: int
    """The part that a refund of the payment announces too."""
    is_void: bool


class InvoicePayment(_Fact):
    kind: Literal["invoice_payment"] = "invoice_payment"
    payment_id: str


class Pointer(Frozen):
    """All that a thin event says."""

    kind: Literal["pointer"] = "pointer"
    object: str
    id: str
    has_context: bool = False
    """If so it may be another account's, which only asking for it can tell."""


Fact = (
    Subscription | Invoice | Bill | Checkout | Refund | FailedRefund | Dispute | CreditNote | InvoicePayment
)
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

    def to_store(self) -> dict[str, Any]:
        return self.model_dump(mode="json")

    @classmethod
    def read(cls, given: Mapping[str, Any], received_at: float = 0) -> Self:
        """Release 0.2 wrote some facts under `real_fact`, and sent others in front of the `type`."""
        rider, _, type = given["type"].rpartition(" ")
        fact = json.loads(rider) if rider else given.get("real_fact", given["fact"])
        return cls(**{**given, "type": type, "fact": fact}, received_at=received_at)


def is_of_subscription(fact: Fact | Pointer) -> bool:
    return isinstance(fact, Subscription) or (isinstance(fact, Invoice) and fact.subject_id != fact.id)


def kept(rows: Iterable[RowMapping]) -> list[Event]:
    """Reads rows of `stripe_events`."""
    return [Event.read(row["facts"], row["received_at"].timestamp()) for row in rows]


def by_subject(events: Iterable[Event]) -> defaultdict[str, list[Event]]:
    grouped = defaultdict(list)
    for event in events:
        if not isinstance(event.fact, Pointer):
            grouped[event.fact.subject_id].append(event)
    return grouped


def of_kind(kind: type[FactT], events: Iterable[Event]) -> list[tuple[Event, FactT]]:
    return [(event, event.fact) for event in events if isinstance(event.fact, kind)]
