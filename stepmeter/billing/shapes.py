"""The fields of Stripe's objects that Stepmeter reads, from before and after API version 2025-03-31."""

from typing import Annotated, Any, Generic, TypeVar

from pydantic import AliasPath, AwareDatetime, BaseModel, BeforeValidator, Field

T = TypeVar("T")


def _collapsed(value: Any) -> Any:
    return value.get("id") if isinstance(value, dict) else value


def _at(*path: str, default: Any = None) -> Any:
    """A field that lies deeper in the payload. It is required if its default is `...`."""
    return Field(default, validation_alias=AliasPath(*path))


Id = Annotated[str, Field(pattern=r"^[^\x00-\x1f\x7f]{1,255}$"), BeforeValidator(_collapsed)]
"""An id, or an expanded object in its place."""
Time = Annotated[int, Field(strict=True, ge=0, le=10**11)]
Amount = Annotated[int, Field(strict=True, ge=-(10**15), le=10**15)]
Count = Annotated[int, Field(strict=True, ge=0, le=10**12)]
Currency = Annotated[str, Field(pattern=r"^[a-z]{3,8}$")]
Metadata = dict[str, Any] | None


class PageShape(BaseModel, Generic[T]):
    data: list[T]
    has_more: bool = False


class Envelope(BaseModel):
    id: Id
    type: Id
    object: str = "event"
    livemode: bool | None = None
    account: Any = None
    context: Any = None


class SnapshotEvent(BaseModel):
    created: Time
    object: dict[str, Any] = _at("data", "object", default=...)
    previous_attributes: dict[str, Any] | None = _at("data", "previous_attributes")


class ThinEvent(BaseModel):
    created: AwareDatetime
    related_object: Id


class Billed(BaseModel):
    """The fields that all of the objects below share."""

    id: Id
    customer: Id | None = None
    customer_account: Id | None = None
    metadata: Metadata = None
    currency: Currency | None = None
    created: Time | None = None


class PriceShape(BaseModel):
    id: Id
    lookup_key: Any = None


class CycleShape(BaseModel):
    current_period_start: Time | None = None
    current_period_end: Time | None = None


class ItemShape(CycleShape):
    price: PriceShape | None = None
    plan: PriceShape | None = None
    quantity: Count | None = None


class SubscriptionShape(Billed, CycleShape):
    status: Id
    billing_cycle_anchor: Time
    items: PageShape[ItemShape]
    ended_at: Time | None = None
    cancel_at: Time | None = None
    cancel_at_period_end: bool | None = None
    trial_start: Time | None = None
    trial_end: Time | None = None
    collection_method: str | None = None
    days_until_due: Count | None = None
    pause_collection: Any = None
    test_clock: Any = None


class PeriodShape(BaseModel):
    start: Time
    end: Time


class PartShape(BaseModel):
    """A discount or a tax on an invoice line."""

    amount: Amount = 0
    inclusive: bool = False
    tax_behavior: str | None = None


class LineDetails(BaseModel):
    proration: bool = False
    credited_items: Any = _at("proration_details", "credited_items")


class LineShape(LineDetails):
    amount: Amount = 0
    period: PeriodShape | None = None
    type: str | None = None
    price: Id | None = None
    plan: Id | None = None
    priced_at: Id | None = _at("pricing", "price_details", "price")
    of_subscription_item: LineDetails | None = _at("parent", "subscription_item_details")
    of_invoice_item: LineDetails | None = _at("parent", "invoice_item_details")
    quantity: Amount | None = None
    discount_amounts: list[PartShape] | None = None
    taxes: list[PartShape] | None = None
    tax_amounts: list[PartShape] | None = None


class SubscriptionDetails(BaseModel):
    subscription: Id | None = None
    metadata: Metadata = None


class InvoiceShape(Billed):
    status: str | None = None
    billing_reason: str | None = None
    subscription: Id | None = None
    subscription_details: SubscriptionDetails | None = None
    parent_details: SubscriptionDetails | None = _at("parent", "subscription_details")
    lines: PageShape[LineShape]
    period_end: Time | None = None
    due_date: Time | None = None
    auto_advance: bool | None = None
    finalized_at: Time | None = _at("status_transitions", "finalized_at")
    amount_due: Amount | None = None
    total: Amount | None = None
    total_excluding_tax: Amount | None = None
    pre_payment_credit_notes_amount: Amount | None = None
    payment_intent: Id | None = None


class InvoicePaymentShape(Billed):
    invoice: Id
    payment_intent: Id | None = _at("payment", "payment_intent")


class NoteRefund(BaseModel):
    amount_refunded: Amount = 0


class CreditNoteShape(Billed):
    invoice: Id
    amount: Amount
    status: str | None = None
    type: str | None = None
    pre_payment_amount: Amount | None = None
    refund: Id | None = None
    refunds: list[NoteRefund] | None = None


class SessionShape(Billed):
    payment_status: str
    client_reference_id: Any = None
    subscription: Id | None = None
    payment_intent: Id | None = None
    mode: str | None = None
    invoice: Id | None = None
    amount_total: Amount | None = None
    amount_tax: Amount = _at("total_details", "amount_tax", default=0)


class TransferShape(Billed):
    """A PaymentIntent, a refund or a dispute."""

    amount: Amount
    status: str | None = None
    payment_intent: Id | None = None


class ChargeShape(Billed):
    amount: Amount
    amount_captured: Amount | None = None
    amount_refunded: Amount
    payment_intent: Id | None = None
