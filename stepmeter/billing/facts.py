"""What Stepmeter keeps of each Stripe event: a fact, with only the fields that billing needs.

Facts are stored in the database and in Temporal's histories, and the previous release reads them too. So a
field may be added with a default, but its stored name never changes. Times are Unix seconds, and amounts are
in a currency's minor units, such as cents.
"""

import json
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Annotated, Any, Literal, Self, TypeVar

from pydantic import AliasChoices, BaseModel, ConfigDict, Field
from sqlalchemy import RowMapping

PAID = ("active", "past_due")
LIVE = (*PAID, "trialing")
NEVER_LIVE = ("incomplete", "incomplete_expired")
FINAL = ("canceled", "incomplete_expired")


class Frozen(BaseModel):
    model_config = ConfigDict(frozen=True)


class Item(Frozen):
    """One price on a subscription, with the start and end of its current billing period."""

    price: str
    lookup_key: str | None
    start: int
    end: int
    quantity: int = 1


class Terms(Frozen):
    """The part of a subscription's state on which an allowance depends."""

    status: str
    anchor: int
    """Stripe's `billing_cycle_anchor`, from which billing periods are counted."""
    items: tuple[Item, ...]
    trial_start: int | None
    organization_id: str | None
    is_invoiced: bool = False
    """Whether Stripe sends its invoices, to be paid within `days_until_due`, and charges no card."""
    days_until_due: int | None = None


class _Fact(Frozen):
    id: str
    object_id: str = Field(
        validation_alias=AliasChoices("subject_id", "object_id"), serialization_alias="subject_id"
    )
    """The subscription, payment or invoice that the fact is about, under which it is stored. A renewal's
    invoice, for example, has its own `id`, and its subscription's id here.
    """
    customer_id: str | None
    account_id: str | None = None
    """The customer's other id, with Accounts v2. An organization may be linked by either."""


class SubscriptionState(_Fact):
    """A subscription's state at the moment of one event."""

    kind: Literal["subscription"] = "subscription"
    terms: Terms
    earlier_terms: Terms | None
    """The terms just before this update, if the event says what it changed."""
    created: int
    ended_at: int | None
    is_truncated: bool
    """Whether the subscription has more items than the event listed."""
    trial_end: int | None = None
    has_test_clock: bool = False
    currency: str | None = None
    """The currency in which it is billed, and so the currency of its overage."""
    cancel_at: int | None = None
    """When it is set to end, if it is."""


class BoughtLine(Frozen):
    """An invoice line that buys time, in the form in which release 0.1 stored it."""

    price: str | None
    start: int
    end: int
    is_proration: bool


class InvoiceLine(BoughtLine):
    """Any line of an invoice."""

    effect: Literal["buys", "credits", "none"] = "buys"
    """Whether the line "buys" the time from `start` to `end`, or "credits" it back because it will go unused.
    That is Stripe's sense of the word, and has nothing to do with Stepmeter's credits.
    """
    amount: int | None = None
    net: int | None = None
    """The amount after discounts, and without tax."""
    quantity: int | None = None


class Invoice(_Fact):
    """A paid invoice. It is stored under its subscription, or under its own id if it has none."""

    kind: Literal["invoice"] = "invoice"
    organization_id: str | None
    lines: tuple[BoughtLine, ...] = ()
    """The lines of an invoice that release 0.1 stored. Read `all_lines` instead."""
    opens_at: int | None
    """The start of the billing cycle that the invoice pays for. It is set only if the lines may not show it.
    """
    is_renewal: bool
    is_truncated: bool
    """Whether the invoice has more lines than the event listed."""
    entries: tuple[InvoiceLine, ...] | None = None
    """All of the listed lines, or None if release 0.1 stored the invoice."""
    created: int | None = None
    currency: str | None = None
    total: int | None = None
    net: int | None = None
    forgiven: int = 0
    """The sum of the credit notes that were issued before the invoice was paid."""
    payment_id: str | None = None
    is_overage: bool = False

    @property
    def all_lines(self) -> tuple[InvoiceLine, ...]:
        if self.entries is None:
            return tuple(InvoiceLine(**line.model_dump()) for line in self.lines)
        return self.entries


class UnpaidInvoice(_Fact):
    """The invoice of a billing cycle, when it is finalized, fails, is voided or is marked uncollectible."""

    kind: Literal["bill"] = "bill"
    opens_at: int
    """The start of the billing cycle that the invoice is for."""
    due_at: int
    """Until when its payment is expected. That is a sent invoice's due date, or the longest that a bank debit
    takes. It is 0 once the payment has failed, or the invoice is void or uncollectible.
    """
    amount_due: int | None = None
    currency: str | None = None
    is_written_off: bool = False
    """Whether the invoice is void or uncollectible, so that the customer is no longer asked to pay it."""


class Checkout(_Fact):
    """A purchase: a completed Checkout session, or the PaymentIntent of an automatic top-up."""

    kind: Literal["checkout"] = "checkout"
    organization_id: str | None
    pack: str | None
    is_subscription: bool
    is_paid: bool
    currency: str | None = None
    total: int | None = None
    net: int | None = None
    invoice_id: str | None = None
    credits: int | None = None
    """The credits that the pack had when it was sold, if that is known."""
    expires_after_days: int | None = None
    """How long those credits last. It counts only with `credits`, and None then means for ever."""


class ChargeRefund(_Fact):
    """A charge that has been refunded, in whole or in part."""

    kind: Literal["refund"] = "refund"
    amount: int
    amount_refunded: int
    """The sum of all of the charge's refunds so far."""


class FailedRefund(_Fact):
    """A refund that did not reach the customer, so that the money stayed with the seller."""

    kind: Literal["failed_refund"] = "failed_refund"
    amount: int


class Dispute(_Fact):
    """A dispute that has been won or lost."""

    kind: Literal["dispute"] = "dispute"
    amount: int
    is_lost: bool


class CreditNote(_Fact):
    """A credit note, which lowers what an invoice asks for or gives part of its payment back."""

    kind: Literal["credit_note"] = "credit_note"
    before_payment: int
    after_payment: int
    refunded: int
    """The part that was refunded. The charge's own event reports the same money."""
    is_void: bool


class InvoicePayment(_Fact):
    """The link from an invoice to a PaymentIntent that paid it."""

    kind: Literal["invoice_payment"] = "invoice_payment"
    payment_id: str


class Pointer(Frozen):
    """All that one of Stripe's thin events says: which object to fetch."""

    kind: Literal["pointer"] = "pointer"
    object: str
    id: str
    has_context: bool = False
    """Whether the object may be another account's. Only asking Stripe for it can tell."""


Fact = (
    SubscriptionState
    | Invoice
    | UnpaidInvoice
    | Checkout
    | ChargeRefund
    | FailedRefund
    | Dispute
    | CreditNote
    | InvoicePayment
)
FactT = TypeVar("FactT", bound=Fact)


class StripeEvent(Frozen):
    """A fact with its time. It came by webhook, or is Stripe's reply to a question of ours."""

    id: str
    type: str
    created: int
    live_mode: bool | None
    fact: Annotated[Fact | Pointer, Field(discriminator="kind")]
    asked_at: float | None = None
    """When Stripe was asked, by the database's clock, if the fact is its reply."""
    received_at: float = Field(default=0, exclude=True)

    def to_store(self) -> dict[str, Any]:
        return self.model_dump(mode="json", by_alias=True)

    @classmethod
    def read(cls, given: Mapping[str, Any], received_at: float = 0) -> Self:
        """Reads an event from the database or from Temporal, whichever release wrote it.

        Release 0.2 hid the facts that 0.1 could not read. It put them under `real_fact`, or as JSON in front
        of the `type`.
        """
        prefix, _, type = given["type"].rpartition(" ")
        fact = json.loads(prefix) if prefix else given.get("real_fact", given["fact"])
        return cls(**{**given, "type": type, "fact": fact}, received_at=received_at)


EventsByObject = Mapping[str, Sequence[StripeEvent]]
"""Events, by the id of the subscription, payment or invoice that they are about."""


def is_of_subscription(fact: Fact | Pointer) -> bool:
    """Says whether a fact is a subscription's state or one of its paid invoices."""
    return isinstance(fact, SubscriptionState) or (isinstance(fact, Invoice) and fact.object_id != fact.id)


def read_rows(rows: Iterable[RowMapping]) -> list[StripeEvent]:
    """Turns rows of `stripe_events` into events."""
    return [StripeEvent.read(row["facts"], row["received_at"].timestamp()) for row in rows]


def by_object(events: Iterable[StripeEvent]) -> defaultdict[str, list[StripeEvent]]:
    """Groups events by the subscription, payment or invoice that they are about."""
    grouped = defaultdict(list)
    for event in events:
        if not isinstance(event.fact, Pointer):
            grouped[event.fact.object_id].append(event)
    return grouped


def of_kind(kind: type[FactT], events: Iterable[StripeEvent]) -> list[tuple[StripeEvent, FactT]]:
    return [(event, event.fact) for event in events if isinstance(event.fact, kind)]
