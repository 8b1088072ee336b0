"""Boils Stripe's payloads down to billing facts. Names, e-mail and postal addresses stop here."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from stepmeter.billing import shapes
from stepmeter.billing.facts import (
    Checkout,
    Event,
    Fact,
    Invoice,
    Item,
    Line,
    Pointer,
    Refund,
    Subscription,
    Terms,
)
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import label, shorten

ShapeT = TypeVar("ShapeT", bound=BaseModel)

PAYMENT_EVENTS = {
    "checkout.session.completed": "checkout.session",
    "checkout.session.async_payment_succeeded": "checkout.session",
    "charge.refunded": "charge",
}
_OBJECTS = {
    **{
        f"customer.subscription.{change}": "subscription"
        for change in ("created", "updated", "deleted", "paused", "resumed")
    },
    "invoice.paid": "invoice",
    **PAYMENT_EVENTS,
}
_OUTSIDE_THE_CYCLE = ("manual", "subscription_threshold", "automatic_pending_invoice_item_invoice")


class UnreadablePayload(InvalidRequest):
    """It is not in a shape that Stripe is known to send."""


def read_event(payload: Any) -> Event | None:
    """None for an event that is no concern of Stepmeter's."""
    envelope = _shaped(shapes.Envelope, payload)
    is_thin = envelope.object == "v2.core.event"
    kind = _OBJECTS.get(envelope.type.removeprefix("v1.") if is_thin else envelope.type)
    if kind is None or envelope.account or (is_thin and envelope.context):
        return None
    fact: Fact | Pointer | None
    if is_thin:
        thin = _shaped(shapes.ThinEvent, payload)
        created, fact = int(thin.created.timestamp()), Pointer(object=kind, id=thin.related_object)
    else:
        full = _shaped(shapes.SnapshotEvent, payload)
        created, fact = full.created, read_object(kind, full.data.object, full.data.previous_attributes)
    if fact is None:
        return None
    return Event(id=envelope.id, type=envelope.type, created=created, live_mode=envelope.livemode, fact=fact)


def read_object(
    kind: str, payload: Mapping[str, Any], previous: Mapping[str, Any] | None = None
) -> Fact | None:
    match kind:
        case "subscription":
            return read_subscription(payload, previous)
        case "invoice":
            return read_invoice(payload)
        case "checkout.session":
            return _checkout(_shaped(shapes.Session, payload))
        case _:
            return _refund(_shaped(shapes.Charge, payload))


def read_subscription(payload: Mapping[str, Any], previous: Mapping[str, Any] | None = None) -> Subscription:
    subscription = _shaped(shapes.Subscription, payload)
    earlier = None
    if previous:
        # Only a hint at the order of events, and Stripe may abridge it.
        with suppress(UnreadablePayload):
            metadata = previous.get("metadata")
            merged = {**(subscription.metadata or {}), **(metadata if isinstance(metadata, dict) else {})}
            earlier = _terms(_shaped(shapes.Subscription, {**payload, **previous, "metadata": merged}))
    return Subscription(
        **_identity(subscription, subscription.id),
        terms=_terms(subscription),
        earlier_terms=earlier,
        created=subscription.created or subscription.billing_cycle_anchor,
        ended_at=subscription.ended_at,
        is_truncated=subscription.items.has_more,
    )


def _terms(subscription: shapes.Subscription) -> Terms:
    items = []
    for item in subscription.items.data:
        price = item.price or item.plan
        if price is None:
            raise UnreadablePayload("The Stripe payload has a subscription item without a price.")
        start = item.current_period_start or subscription.current_period_start
        start = start or subscription.billing_cycle_anchor
        end = item.current_period_end or subscription.current_period_end or start
        if subscription.status == "trialing":
            end = subscription.trial_end or end
        items.append(Item(price=price.id, lookup_key=_text(price.lookup_key), start=start, end=end))
    return Terms(
        status=subscription.status,
        anchor=subscription.billing_cycle_anchor,
        items=tuple(sorted(items, key=lambda item: item.price)),
        trial_start=subscription.trial_start,
        organization_id=_entry(subscription.metadata, "organization_id"),
    )


def read_invoice(payload: Mapping[str, Any]) -> Invoice | None:
    """None unless it is a subscription's, and paid."""
    invoice = _shaped(shapes.Invoice, payload)
    details = (invoice.parent and invoice.parent.subscription_details) or invoice.subscription_details
    subscription_id = (details and details.subscription) or invoice.subscription
    is_paid = invoice.status in ("paid", None)
    if not subscription_id or not is_paid or invoice.billing_reason in _OUTSIDE_THE_CYCLE:
        return None
    lines = tuple(filter(None, map(_line, invoice.lines.data)))
    # The invoice's own period looks back, so it ends where the new cycle starts. That has to do if the
    # plan's line is on a later page, or if every line bills in arrears.
    opens_at = invoice.period_end
    if opens_at is not None:
        shows_the_cycle = not invoice.lines.has_more and any(line.end > opens_at for line in lines)
        if shows_the_cycle or opens_at > (invoice.created or 0):
            opens_at = None
    return Invoice(
        **_identity(invoice, subscription_id),
        organization_id=_entry(details.metadata if details else None, "organization_id"),
        lines=lines,
        opens_at=opens_at,
        is_renewal=invoice.billing_reason == "subscription_cycle",
        is_truncated=invoice.lines.has_more,
    )


def _line(line: shapes.Line) -> Line | None:
    """None for a one-off item or a credit, neither of which pays for time."""
    parent = line.parent or shapes.LineParent()
    is_proration = (parent.subscription_item_details or parent.invoice_item_details or line).proration
    is_recurring = line.type == "subscription" or parent.subscription_item_details is not None
    if line.period is None or not (line.amount > 0 if is_proration else is_recurring):
        return None
    details = line.pricing.price_details if line.pricing else None
    price = (details.price if details else None) or line.price or line.plan
    return Line(price=price, start=line.period.start, end=line.period.end, is_proration=is_proration)


def _checkout(session: shapes.Session) -> Checkout | None:
    named = _entry(session.metadata, "organization_id") or _text(session.client_reference_id)
    pack = _entry(session.metadata, "pack")
    if not (named or pack):
        return None
    return Checkout(
        **_identity(session, session.subscription or session.payment_intent or session.id),
        organization_id=named,
        pack=pack and pack.strip().lower(),
        is_subscription=session.subscription is not None,
        is_paid=session.payment_status in ("paid", "no_payment_required"),
    )


def _refund(charge: shapes.Charge) -> Refund | None:
    amount = charge.amount_captured or charge.amount
    if charge.payment_intent is None or amount <= 0 or charge.amount_refunded <= 0:
        return None
    return Refund(
        **_identity(charge, charge.payment_intent),
        amount=amount,
        amount_refunded=min(charge.amount_refunded, amount),
    )


def _identity(billed: shapes.Billed, subject_id: str) -> dict[str, Any]:
    customer_id = billed.customer or billed.customer_account
    return {"id": billed.id, "subject_id": subject_id, "customer_id": customer_id}


def _entry(metadata: shapes.Metadata, key: str) -> str | None:
    return _text((metadata or {}).get(key))


def _text(value: Any) -> str | None:
    return label(value) if isinstance(value, str) and value.strip() else None


def _shaped(shape: type[ShapeT], payload: Any) -> ShapeT:
    try:
        return shape.model_validate(payload)
    except ValidationError as error:
        first = error.errors(include_input=False)[0]
        field = shorten(".".join(map(str, first["loc"])), 200)
        problem = f"`{field}`: {first['msg']}" if field else "it is not a JSON object"
        raise UnreadablePayload(f"The Stripe payload cannot be read ({problem}).") from None
