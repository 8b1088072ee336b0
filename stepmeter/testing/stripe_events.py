"""Builds Stripe's events for tests.

A time is a datetime or Unix seconds. Events have today's shape, or with `legacy` that from before 2025-03-31.
"""

import time
import uuid
from datetime import UTC, datetime
from typing import Any

from stepmeter.billing.windows import months_after

Json = dict[str, Any]
Time = datetime | int


def subscription_event(
    change: str = "created",
    *,
    customer: str,
    price: str,
    subscription: str | None = None,
    status: str | None = None,
    anchor: Time | None = None,
    period_start: Time | None = None,
    period_end: Time | None = None,
    at: Time | None = None,
    lookup_key: str | None = None,
    quantity: int = 1,
    organization_id: str | None = None,
    currency: str | None = None,
    after: Json | None = None,
    legacy: bool = False,
) -> Json:
    """`customer.subscription.<change>`, by default active for one month from `anchor`, which is now.

    Give all the events of a subscription one `anchor`: another restarts its billing cycle. `after` is the
    event before this one; it supplies the anchor and the period, and `previous_attributes`.
    """
    earlier = after["data"]["object"] if after else None
    if earlier and anchor is None:
        anchor = earlier["billing_cycle_anchor"]
        cycle = earlier if "current_period_start" in earlier else earlier["items"]["data"][0]
        if period_start is None:
            period_start, period_end = (
                cycle["current_period_start"],
                period_end or cycle["current_period_end"],
            )
    start = unix_seconds(period_start or anchor or at)
    end = unix_seconds(period_end or months_after(start, 1))
    status = status or {"deleted": "canceled", "paused": "paused"}.get(change, "active")
    period = {"current_period_start": start, "current_period_end": end}
    item = {"id": "si_1", "price": {"id": price, "lookup_key": lookup_key}, "quantity": quantity}
    is_trial = status == "trialing"
    payload: Json = {
        "id": subscription or (earlier["id"] if earlier else _subscription_of(customer)),
        "object": "subscription",
        "customer": customer,
        "currency": currency or (earlier or {}).get("currency"),
        "status": status,
        "billing_cycle_anchor": end if is_trial else unix_seconds(anchor or start),
        "created": earlier["created"] if earlier else unix_seconds(anchor or start),
        "ended_at": unix_seconds(at) if status == "canceled" else None,
        "trial_start": start if is_trial else None,
        "trial_end": end if is_trial else None,
        "cancel_at_period_end": False,
        "metadata": {"organization_id": organization_id} if organization_id else {},
        "items": _list(item if legacy else item | period),
        **(period if legacy else {}),
    }
    event = _event(f"customer.subscription.{change}", payload, at)
    if earlier and change == "updated":
        event["data"]["previous_attributes"] = {k: v for k, v in earlier.items() if payload.get(k) != v}
    return event


def invoice_paid_event(
    *,
    customer: str,
    price: str,
    period_start: Time,
    period_end: Time | None = None,
    subscription: str | None = None,
    billing_reason: str = "subscription_cycle",
    amount: int = 2500,
    currency: str = "usd",
    proration: bool = False,
    at: Time | None = None,
    legacy: bool = False,
) -> Json:
    """`invoice.paid` with one line, by default for the month from `period_start`."""
    start = unix_seconds(period_start)
    line: Json = {
        "id": _id("il"),
        "amount": amount,
        "period": {"start": start, "end": unix_seconds(period_end or months_after(start, 1))},
    }
    paid_for = None if billing_reason == "manual" else subscription or _subscription_of(customer)
    link: Json
    if legacy:
        kind = "invoiceitem" if proration or not paid_for else "subscription"
        line |= {"type": kind, "price": {"id": price}, "proration": proration}
        link = {"subscription": paid_for}
    else:
        kind = "subscription_item_details" if paid_for else "invoice_item_details"
        line["parent"] = {"type": kind, kind: {"proration": proration}}
        line["pricing"] = {"price_details": {"price": price}}
        link = {"parent": paid_for and {"subscription_details": {"subscription": paid_for}}}
    payload = {
        "id": _id("in"),
        "object": "invoice",
        "customer": customer,
        "status": "paid",
        "billing_reason": billing_reason,
        "currency": currency,
        **dict.fromkeys(("amount_paid", "total", "total_excluding_tax"), amount),
        "created": start,
        "period_start": months_after(start, -1) if billing_reason == "subscription_cycle" else start,
        "period_end": start,
        "lines": _list(line),
        **link,
    }
    return _event("invoice.paid", payload, at)


def checkout_event(
    change: str = "completed",
    *,
    session: str = "cs_test_1",
    customer: str | None = None,
    client_reference_id: str | None = None,
    pack: str | None = None,
    subscription: str | None = None,
    payment_status: str = "paid",
    amount: int = 1000,
    at: Time | None = None,
) -> Json:
    """`checkout.session.<change>`, for a pack or for a subscription."""
    payload = {
        "id": session,
        "object": "checkout.session",
        "mode": "subscription" if subscription else "payment",
        "customer": customer,
        "client_reference_id": client_reference_id,
        "metadata": {"pack": pack} if pack else {},
        "subscription": subscription,
        "payment_intent": None if subscription else f"pi_{session}",
        "payment_status": payment_status,
        "currency": "usd",
        "amount_total": amount,
    }
    return _event(f"checkout.session.{change}", payload, at)


def refund_event(
    *,
    amount: int,
    amount_refunded: int,
    session: str = "cs_test_1",
    customer: str | None = None,
    at: Time | None = None,
) -> Json:
    """`charge.refunded` for the payment of a Checkout session. `amount_refunded` is the total so far."""
    payload = {
        "id": f"ch_{session}",
        "object": "charge",
        "customer": customer,
        "payment_intent": f"pi_{session}",
        "amount": amount,
        "amount_refunded": amount_refunded,
        "refunded": amount_refunded == amount,
    }
    return _event("charge.refunded", payload, at)


def thin_event(event: Json) -> Json:
    """The thin form of an event, which only points to the object."""
    target = event["data"]["object"]
    return {
        "id": _id("evt_test"),
        "object": "v2.core.event",
        "type": f"v1.{event['type']}",
        "created": datetime.fromtimestamp(event["created"], UTC).strftime("%Y-%m-%dT%H:%M:%S.000Z"),
        "livemode": event["livemode"],
        "related_object": {"id": target["id"], "type": target["object"]},
    }


def _event(type: str, payload: Json, at: Time | None) -> Json:
    envelope = {"id": _id("evt"), "object": "event", "type": type, "livemode": False}
    return {**envelope, "created": unix_seconds(at), "data": {"object": payload}}


def _subscription_of(customer: str) -> str:
    return f"sub_{customer.removeprefix('cus_')}"


def _list(*objects: Json) -> Json:
    return {"object": "list", "data": list(objects), "has_more": False}


def _id(prefix: str) -> str:
    return f"{prefix}_{uuid.uuid4().hex[:24]}"


def unix_seconds(moment: Time | None) -> int:
    return int(moment.timestamp() if isinstance(moment, datetime) else moment or time.time())
