"""Stripe's own pages, on which a customer buys, saves a card or manages a subscription."""

import re
from contextlib import suppress
from dataclasses import dataclass

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.billing.facts import NEVER_LIVE
from stepmeter.billing.selling import catalog
from stepmeter.billing.selling.calls import Json, Stripe, StripeRefused, connect
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.db import billing, organizations
from stepmeter.settings import Settings


@dataclass(frozen=True)
class Order:
    plan: str | None
    pack: str | None
    price: str | None
    seats: int | None
    save_card: bool
    success_url: str
    cancel_url: str | None


async def checkout(store: Store, organization_id: checks.Id, order: Order) -> str:
    name, price_name = _checked(store.settings, order)
    async with store.organization(organization_id) as (_, organization):
        pass
    back = order.cancel_url or order.success_url
    if order.plan is not None and organization["stripe_subscription_id"]:
        return await portal(store, organization_id, back)
    async with connect(store.settings) as stripe:
        named = {"organization_id": organization["id"]}
        wanted: Json = {"mode": "setup", "allowed_payment_method_types": ["card"], "metadata": named}
        if price_name is not None:
            price = await catalog.sellable(stripe, price_name, recurring=order.plan is not None)
            is_metered = (price.get("recurring") or {}).get("usage_type") == "metered"
            item = {"price": price["id"]} | ({} if is_metered else {"quantity": order.seats or 1})
            wanted = {"line_items": [item], "metadata": named}
        if order.plan is not None:
            wanted |= {"mode": "subscription", "subscription_data": {"metadata": named}}
        elif order.pack is not None:
            saving = {"setup_future_usage": "off_session"} if order.save_card else None
            wanted |= {"mode": "payment", "metadata": named | {"pack": name}, "payment_intent_data": saving}
        customer = organization["stripe_customer_id"] or await _make_customer(store, stripe, organization)
        wanted |= {"customer": customer, "success_url": order.success_url, "cancel_url": order.cancel_url}
        # Stripe takes 200 characters here. The metadata has the id in any case.
        wanted["client_reference_id"] = organization["id"] if len(organization["id"]) <= 200 else None
        session = await stripe.post("checkout/sessions", wanted)
        if order.plan is not None and await _has_subscribed(store.settings, stripe, session):
            await _expire(stripe, session)
            return await _portal_url(stripe, customer, back)
    return str(session["url"])


async def portal(store: Store, organization_id: checks.Id, return_url: str) -> str:
    _check_url("return_url", return_url)
    async with store.organization(organization_id) as (connection, organization):
        id, subscription_id = organization["id"], organization["stripe_subscription_id"]
        subscription = await billing.subject(connection, subscription_id) if subscription_id else None
        payer = subscription["customer_id"] if subscription else None
        customer = payer or organization["stripe_customer_id"]
        owner = await billing.organization_of_customer(connection, customer)
    if customer is None:
        raise InvalidRequest(
            f"The organization {quoted(id)} has no Stripe customer yet. Send it to Checkout."
        )
    if owner not in (None, id):
        # The portal would show it that customer's cards, invoices and other subscriptions.
        raise InvalidRequest(
            f"The subscription of {quoted(id)} is paid by {quoted(str(owner))}. Use that one's portal."
        )
    async with connect(store.settings) as stripe:
        return await _portal_url(stripe, customer, return_url)


def _checked(settings: Settings, order: Order) -> tuple[str | None, str | None]:
    """The plan or pack and its price, or neither if the order only saves a card."""
    _check_url("success_url", order.success_url)
    if order.cancel_url is not None:
        _check_url("cancel_url", order.cancel_url)
    if not isinstance(order.save_card, bool):
        raise InvalidRequest("`save_card` must be True or False.")
    if (order.plan is None) == (order.pack is None) and (order.plan is not None or not order.save_card):
        raise InvalidRequest("Give either a `plan` or a `pack`, or only `save_card`.")
    if order.plan is None:
        if order.price is not None or order.seats is not None:
            raise InvalidRequest("`price` and `seats` go with a `plan`.")
        return (None, None) if order.pack is None else catalog.pack_on_sale(settings, order.pack)
    name, price = catalog.plan_on_sale(settings, order.plan, order.price)
    seats = 1 if order.seats is None else checks.whole_number("seats", order.seats, 1, 999_999)
    if seats > 1 and not settings.plans[name].per_seat:
        raise InvalidRequest(f"More seats would buy no more credits. Set plans.{name}.per_seat, or sell one.")
    return name, price


def _check_url(what: str, url: str) -> None:
    is_url = isinstance(url, str) and url.isprintable() and re.fullmatch(r"(?i)https?://[^\s/?#]+\S*", url)
    if not is_url or len(url) > 5000:
        raise InvalidRequest(f"`{what}` must be a whole URL, such as https://app.example/billing.")


async def _make_customer(store: Store, stripe: Stripe, organization: RowMapping) -> str:
    id = organization["id"]
    details = {"name": organization["name"], "metadata": {"organization_id": id}}
    made = await stripe.post("customers", details, once=organization["created_at"].isoformat())
    async with store.organization(id, lock=True) as (connection, row):
        if row["stripe_customer_id"] is None:
            await organizations.change(connection, id, stripe_customer_id=made["id"])
        return str(row["stripe_customer_id"] or made["id"])


async def _has_subscribed(settings: Settings, stripe: Stripe, session: Json) -> bool:
    """Closes the earlier pages that could still sell a subscription, and then asks whether one has."""

    def is_ours(each: Json) -> bool:
        named = (each.get("metadata") or {}).get("organization_id")
        return named in (None, session["metadata"]["organization_id"])

    pages = await stripe.newest("checkout/sessions", customer=session["customer"], status="open")
    ids = [page["id"] for page in pages]
    for page in pages[ids.index(session["id"]) + 1 :] if session["id"] in ids else ():
        if page["mode"] == "subscription" and is_ours(page):
            await _expire(stripe, page)
    ours = {price for plan in settings.plans.values() for price in plan.stripe_prices}
    return any(
        ours & {item["price"]["id"], item["price"].get("lookup_key")}
        for each in await stripe.newest("subscriptions", customer=session["customer"])
        if each["status"] not in NEVER_LIVE and is_ours(each)
        for item in each["items"]["data"]
    )


async def _expire(stripe: Stripe, session: Json) -> None:
    with suppress(StripeRefused):  # It has been completed, or has expired.
        await stripe.post(f"checkout/sessions/{session['id']}/expire", {})


async def _portal_url(stripe: Stripe, customer: str, return_url: str) -> str:
    session = await stripe.post("billing_portal/sessions", {"customer": customer, "return_url": return_url})
    return str(session["url"])
