"""Reduces Stripe's payloads to facts. Customers' names, e-mail and postal addresses go no further."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError

from stepmeter.billing import shapes
from stepmeter.billing.facts import (
    ChargeRefund,
    Checkout,
    CreditNote,
    Dispute,
    Fact,
    FailedRefund,
    Invoice,
    InvoiceLine,
    InvoicePayment,
    Item,
    Pointer,
    StripeEvent,
    SubscriptionState,
    Terms,
    UnpaidInvoice,
)
from stepmeter.core.checks import MAX_CREDITS
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import label, shorten

ShapeT = TypeVar("ShapeT", bound=BaseModel)

_OF_SUBSCRIPTIONS = {
    f"customer.subscription.{change}": "subscription"
    for change in ("created", "updated", "deleted", "paused", "resumed")
}
PAYMENT_EVENTS = {
    **{f"invoice.{change}": "invoice" for change in ("paid", "finalized", "voided", "marked_uncollectible")},
    "invoice.payment_failed": "invoice",
    "invoice_payment.paid": "invoice_payment",
    "credit_note.created": "credit_note",
    "credit_note.voided": "credit_note",
    "checkout.session.completed": "checkout.session",
    "checkout.session.async_payment_succeeded": "checkout.session",
    "payment_intent.succeeded": "payment_intent",
    "charge.refunded": "charge",
    "refund.failed": "refund",
    "charge.dispute.closed": "dispute",
}
EVENTS = (*_OF_SUBSCRIPTIONS, *PAYMENT_EVENTS)
"""The events that a webhook destination should send."""
_OBJECTS = {
    **_OF_SUBSCRIPTIONS,
    **PAYMENT_EVENTS,
    # These repeat one of the above, for a destination that sends them instead.
    **dict.fromkeys(("refund.updated", "charge.refund.updated"), "refund"),
    **dict.fromkeys(("charge.dispute.updated", "charge.dispute.funds_reinstated"), "dispute"),
}
_LONGEST_DEBIT_SECONDS = 21 * 86_400
"""A bank debit takes up to ten business days. After this long without news, it is trusted no more."""
_OUTSIDE_THE_CYCLE = ("manual", "subscription_threshold", "automatic_pending_invoice_item_invoice")


class UnreadablePayload(InvalidRequest):
    """A payload is not in any shape that Stripe is known to send."""


def read_event(payload: Any) -> StripeEvent | None:
    """Reads a webhook's payload. It returns None for an event that is no concern of Stepmeter's."""
    envelope = _shaped(shapes.Envelope, payload)
    is_thin = envelope.object == "v2.core.event"
    kind = _OBJECTS.get(envelope.type.removeprefix("v1.") if is_thin else envelope.type)
    if kind is None or envelope.account:
        return None
    fact: Fact | Pointer | None
    if is_thin:
        thin = _shaped(shapes.ThinEvent, payload)
        created = int(thin.created.timestamp())
        fact = Pointer(object=kind, id=thin.related_object, has_context=bool(envelope.context))
    else:
        full = _shaped(shapes.SnapshotEvent, payload)
        created, fact = full.created, read_object(kind, full.object, full.previous_attributes, envelope.type)
    if fact is None:
        return None
    return StripeEvent(
        id=envelope.id, type=envelope.type, created=created, live_mode=envelope.livemode, fact=fact
    )


def read_object(
    kind: str, payload: Mapping[str, Any], previous: Mapping[str, Any] | None = None, event_type: str = ""
) -> Fact | None:
    """Reads a Stripe object of a `kind` such as "invoice". `previous` holds what an update changed."""
    match kind:
        case "subscription":
            return read_subscription(payload, previous)
        case "invoice":
            # An invoice looks the same after a failed payment as during a debit. Only the event tells.
            return read_invoice(payload, has_failed=event_type.endswith(".payment_failed"))
        case "checkout.session":
            return _checkout(_shaped(shapes.SessionShape, payload))
        case "payment_intent":
            return _top_up(_shaped(shapes.TransferShape, payload))
        case "refund" | "dispute":
            return _reversal(kind, _shaped(shapes.TransferShape, payload))
        case "credit_note":
            return _credit_note(_shaped(shapes.CreditNoteShape, payload))
        case "invoice_payment":
            link = _shaped(shapes.InvoicePaymentShape, payload)
            paid_by = link.payment_intent
            return InvoicePayment(**_identity(link, link.invoice), payment_id=paid_by) if paid_by else None
        case _:
            return _refund(_shaped(shapes.ChargeShape, payload))


def read_subscription(
    payload: Mapping[str, Any], previous: Mapping[str, Any] | None = None
) -> SubscriptionState:
    subscription = _shaped(shapes.SubscriptionShape, payload)
    earlier = None
    if previous:
        # Only a hint at the order of events, and Stripe may abridge it.
        with suppress(UnreadablePayload):
            metadata = previous.get("metadata")
            merged = {**(subscription.metadata or {}), **(metadata if isinstance(metadata, dict) else {})}
            earlier = _terms(_shaped(shapes.SubscriptionShape, {**payload, **previous, "metadata": merged}))
    terms = _terms(subscription)
    period_end = min((item.end for item in terms.items), default=None)
    return SubscriptionState(
        **_identity(subscription, subscription.id),
        terms=terms,
        earlier_terms=earlier,
        created=subscription.created or subscription.billing_cycle_anchor,
        ended_at=subscription.ended_at,
        is_truncated=subscription.items.has_more,
        trial_end=subscription.trial_end,
        has_test_clock=bool(subscription.test_clock),
        currency=subscription.currency,
        cancel_at=subscription.cancel_at or (period_end if subscription.cancel_at_period_end else None),
    )


def _terms(subscription: shapes.SubscriptionShape) -> Terms:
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
        key, quantity = _text(price.lookup_key), 1 if item.quantity is None else item.quantity
        items.append(Item(price=price.id, lookup_key=key, start=start, end=end, quantity=quantity))
    return Terms(
        status=subscription.status,
        anchor=subscription.billing_cycle_anchor,
        items=tuple(sorted(items, key=lambda item: item.price)),
        trial_start=subscription.trial_start,
        organization_id=_named(subscription.metadata, "organization_id"),
        is_invoiced=subscription.collection_method == "send_invoice" and not subscription.pause_collection,
        days_until_due=subscription.days_until_due,
    )


def read_invoice(payload: Mapping[str, Any], has_failed: bool = False) -> Invoice | UnpaidInvoice | None:
    invoice = _shaped(shapes.InvoiceShape, payload)
    details = invoice.parent_details or invoice.subscription_details
    subscription_id = (details and details.subscription) or invoice.subscription
    in_cycle = bool(subscription_id) and invoice.billing_reason not in _OUTSIDE_THE_CYCLE
    identity = _identity(invoice, subscription_id or invoice.id)
    if invoice.status not in ("paid", None):
        return _unpaid(invoice, identity, has_failed)
    entries = tuple(_entry(line, invoice.created or 0, in_cycle) for line in invoice.lines.data)
    buying = [each for each in entries if each.effect == "buys"]
    # The invoice's own period looks back, so it ends where the new cycle starts. That has to do if the
    # plan's line is on a later page, or if every line bills in arrears.
    opens_at = invoice.period_end if in_cycle else None
    if opens_at is not None:
        shows_the_cycle = not invoice.lines.has_more and any(line.end > opens_at for line in buying)
        if shows_the_cycle or opens_at > (invoice.created or 0):
            opens_at = None
    return Invoice(
        **identity,
        organization_id=_named(details.metadata if details else invoice.metadata, "organization_id"),
        opens_at=opens_at,
        is_renewal=invoice.billing_reason == "subscription_cycle",
        is_truncated=invoice.lines.has_more,
        entries=entries,
        created=invoice.created,
        currency=invoice.currency,
        total=invoice.total,
        net=invoice.total_excluding_tax,
        forgiven=invoice.pre_payment_credit_notes_amount or 0,
        payment_id=invoice.payment_intent,
        is_overage=_named(invoice.metadata, "stepmeter") == "overage",
    )


def _unpaid(invoice: shapes.InvoiceShape, identity: dict[str, Any], has_failed: bool) -> UnpaidInvoice | None:
    is_renewal, start = invoice.billing_reason == "subscription_cycle", invoice.period_end
    if start is None or not (is_renewal or invoice.billing_reason == "subscription_create"):
        return None
    if invoice.status == "open" and invoice.due_date:
        due_at = invoice.due_date
    elif invoice.status in ("void", "uncollectible") or (invoice.status == "open" and has_failed):
        due_at = 0
    elif invoice.status == "open" and is_renewal and invoice.auto_advance is not False:
        due_at = (invoice.finalized_at or start) + _LONGEST_DEBIT_SECONDS
    else:
        return None
    return UnpaidInvoice(
        **identity,
        opens_at=start,
        due_at=due_at,
        amount_due=invoice.total if invoice.amount_due is None else invoice.amount_due,
        currency=invoice.currency,
        is_written_off=invoice.status != "open",
    )


def _entry(line: shapes.LineShape, created: int, in_cycle: bool) -> InvoiceLine:
    origin = line.of_subscription_item or line.of_invoice_item or line
    is_recurring = line.type == "subscription" or line.of_subscription_item is not None
    is_time = line.period is not None and (origin.proration or (is_recurring and in_cycle))
    # Under a full discount a credit is for nothing, and only the items that it credits give it away.
    is_credit = line.amount < 0 or origin.credited_items
    taxes = line.taxes or line.tax_amounts or ()
    included = [tax for tax in taxes if tax.inclusive or tax.tax_behavior == "inclusive"]
    start, end = (line.period.start, line.period.end) if line.period else (created, created)
    return InvoiceLine(
        price=line.priced_at or line.price or line.plan,
        start=start,
        end=max(start, end),
        is_proration=origin.proration,
        effect="none" if not is_time else "credits" if is_credit else "buys",
        amount=line.amount,
        net=line.amount - sum(part.amount for part in (*included, *(line.discount_amounts or ()))),
        quantity=line.quantity and abs(line.quantity),
    )


def _credit_note(note: shapes.CreditNoteShape) -> CreditNote:
    before = note.pre_payment_amount or (note.amount if note.type == "pre_payment" else 0)
    refunded = sum(each.amount_refunded for each in note.refunds or ())
    return CreditNote(
        **_identity(note, note.invoice),
        before_payment=before,
        after_payment=note.amount - before,
        refunded=refunded or (note.amount - before if note.refund else 0),
        is_void=note.status == "void",
    )


def _checkout(session: shapes.SessionShape) -> Checkout | None:
    named = _named(session.metadata, "organization_id") or _text(session.client_reference_id)
    pack, total = _pack(session), session.amount_total
    # A session that only saves a card says that no payment is required.
    if not (named or pack) or session.mode == "setup":
        return None
    return Checkout(
        **_identity(session, session.subscription or session.payment_intent or session.id),
        organization_id=named,
        pack=pack,
        is_subscription=session.subscription is not None,
        is_paid=session.payment_status in ("paid", "no_payment_required"),
        currency=session.currency,
        total=total,
        net=total and total - session.amount_tax,
        invoice_id=session.invoice,
        **_pack_as_sold(session),
    )


def _top_up(intent: shapes.TransferShape) -> Checkout | None:
    """Reads a top-up's PaymentIntent. Checkout's are left out, since its sessions grant the packs."""
    if intent.status != "succeeded" or _named(intent.metadata, "stepmeter") != "top_up":
        return None
    # A PaymentIntent has no field for tax, so Stepmeter notes it in the metadata.
    tax = _named(intent.metadata, "stepmeter_tax") or ""
    return Checkout(
        **_identity(intent, intent.id),
        organization_id=_named(intent.metadata, "organization_id"),
        pack=_pack(intent),
        is_subscription=False,
        is_paid=True,
        currency=intent.currency,
        total=intent.amount,
        net=intent.amount - (int(tax) if tax.isdecimal() and int(tax) <= intent.amount else 0),
        **_pack_as_sold(intent),
    )


def _pack(billed: shapes.Billed) -> str | None:
    pack = _named(billed.metadata, "pack")
    return pack and pack.strip().lower()


def _pack_as_sold(billed: shapes.Billed) -> dict[str, Any]:
    """Reads the metadata that `packs.sold_as` wrote. Anything but a number in range counts as absent."""
    found = {}
    for name, most in (("credits", MAX_CREDITS), ("expires_after_days", 36_500)):
        text = _named(billed.metadata, f"stepmeter_{name}") or ""
        found[name] = int(text) if text.isdecimal() and 0 < int(text) <= most else None
    return found


def _reversal(kind: str, given: shapes.TransferShape) -> FailedRefund | Dispute | None:
    """Reads a refund that failed, or a dispute that was decided."""
    if given.payment_intent is None:
        return None
    common = {**_identity(given, given.payment_intent), "amount": given.amount}
    if kind == "refund":
        return FailedRefund(**common) if given.status in ("failed", "canceled") else None
    # While it is appealed, the money stays with the bank.
    is_lost = given.status in ("lost", "appeal_needs_response", "appeal_under_review")
    return Dispute(**common, is_lost=is_lost) if is_lost or given.status == "won" else None


def _refund(charge: shapes.ChargeShape) -> ChargeRefund | None:
    amount = charge.amount_captured or charge.amount
    if charge.payment_intent is None or amount <= 0 or charge.amount_refunded <= 0:
        return None
    return ChargeRefund(
        **_identity(charge, charge.payment_intent),
        amount=amount,
        amount_refunded=min(charge.amount_refunded, amount),
    )


def _identity(billed: shapes.Billed, object_id: str) -> dict[str, Any]:
    customer_id = billed.customer or billed.customer_account
    return {
        "id": billed.id,
        "object_id": object_id,
        "customer_id": customer_id,
        "account_id": billed.customer_account,
    }


def _named(metadata: shapes.Metadata, key: str) -> str | None:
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
