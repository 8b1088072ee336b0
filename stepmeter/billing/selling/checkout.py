"""Stripe's own pages, on which a customer buys, saves a card or manages a subscription."""

import re
from contextlib import suppress

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.billing.api import Json, StripeApi, StripeRefused, connect
from stepmeter.billing.facts import FINAL
from stepmeter.billing.selling import catalog
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.db import billing, organizations
from stepmeter.settings import Settings


class Pages:
    _store: Store

    async def checkout(
        self,
        organization_id: checks.Id,
        *,
        plan: str | None = None,
        pack: str | None = None,
        price: str | None = None,
        seats: int | None = None,
        save_card: bool = False,
        success_url: str,
        cancel_url: str | None = None,
    ) -> str:
        """The URL of a Stripe page that sells a plan or a pack. A subscriber's plan is in the portal.

        `price` is one of the plan's, by default the first. `save_card`, with a pack or alone, keeps the card
        for automatic top-ups.
        """
        store, back = self._store, success_url if cancel_url is None else cancel_url
        _check_url("success_url", success_url)
        _check_url("cancel_url", back)
        name, price = _on_sale(store.settings, plan, pack, price, seats, save_card)
        async with store.organization(organization_id) as (_, organization):
            id, named = organization["id"], {"organization_id": organization["id"]}
        if plan is not None and organization["stripe_subscription_id"]:
            return await self.portal(id, return_url=back)
        async with connect(store.settings) as stripe:
            wanted: Json = {"mode": "setup", "allowed_payment_method_types": ["card"], "metadata": named}
            if price is not None:
                sold = await catalog.sellable(stripe, price, recurring=plan is not None)
                is_metered = (sold.get("recurring") or {}).get("usage_type") == "metered"
                item = {"price": sold["id"]} | ({} if is_metered else {"quantity": seats or 1})
                wanted = {"line_items": [item], "metadata": named}
            if plan is not None:
                wanted |= {"mode": "subscription", "subscription_data": {"metadata": named}}
            elif pack is not None:
                wanted |= {"mode": "payment", "metadata": named | {"pack": name}}
                wanted["payment_intent_data"] = {"setup_future_usage": "off_session"} if save_card else None
            customer = organization["stripe_customer_id"] or await _make_customer(store, stripe, organization)
            wanted |= {"customer": customer, "success_url": success_url, "cancel_url": cancel_url}
            # Stripe takes 200 characters here. The metadata has the id in any case.
            wanted["client_reference_id"] = id if len(id) <= 200 else None
            session = await stripe.post("checkout/sessions", wanted)
            if plan is not None and await _has_subscribed(store.settings, stripe, customer, session):
                await _expire(stripe, session)
                return await _portal_url(stripe, customer, back)
        return str(session["url"])

    async def portal(self, organization_id: checks.Id, *, return_url: str) -> str:
        """The URL of Stripe's customer portal. It soon expires, so ask for one at each click."""
        _check_url("return_url", return_url)
        async with self._store.organization(organization_id) as (connection, organization):
            id, subscription_id = organization["id"], organization["stripe_subscription_id"]
            subscription = await billing.get_object(connection, subscription_id) if subscription_id else None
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
        async with connect(self._store.settings) as stripe:
            return await _portal_url(stripe, customer, return_url)


def _on_sale(
    settings: Settings, plan: str | None, pack: str | None, price: str | None, seats: int | None, saves: bool
) -> tuple[str | None, str | None]:
    """Checks an order, and returns its plan or pack with the price. Both are None if it only saves a card."""
    if not isinstance(saves, bool):
        raise InvalidRequest("`save_card` must be True or False.")
    if (plan is None) == (pack is None) and (plan is not None or not saves):
        raise InvalidRequest("Give either a `plan` or a `pack`, or only `save_card`.")
    if plan is None:
        if price is not None or seats is not None:
            raise InvalidRequest("`price` and `seats` go with a `plan`.")
        return (None, None) if pack is None else catalog.pack_on_sale(settings, pack)
    name, price = catalog.plan_on_sale(settings, plan, price)
    seats = 1 if seats is None else checks.whole_number("seats", seats, 1, 999_999)
    if seats > 1 and not settings.plans[name].per_seat:
        raise InvalidRequest(f"More seats would buy no more credits. Set plans.{name}.per_seat, or sell one.")
    return name, price


def _check_url(what: str, url: str) -> None:
    is_url = isinstance(url, str) and url.isprintable() and re.fullmatch(r"(?i)https?://[^\s/?#]+\S*", url)
    if not is_url or len(url) > 5000:
        raise InvalidRequest(f"`{what}` must be a whole URL, such as https://app.example/billing.")


async def _make_customer(store: Store, stripe: StripeApi, organization: RowMapping) -> str:
    id = organization["id"]
    details = {"name": organization["name"], "metadata": {"organization_id": id}}
    made = await stripe.post("customers", details, once=organization["created_at"].isoformat())
    async with store.organization(id, lock=True) as (connection, row):
        if row["stripe_customer_id"] is None:
            await organizations.change(connection, id, stripe_customer_id=made["id"])
        return str(row["stripe_customer_id"] or made["id"])


async def _has_subscribed(settings: Settings, stripe: StripeApi, customer: str, session: Json) -> bool:
    """Closes the earlier pages that could still sell a subscription, and then asks whether one has."""

    def is_ours(each: Json) -> bool:
        named = (each.get("metadata") or {}).get("organization_id")
        return named in (None, session["metadata"]["organization_id"])

    pages = await stripe.newest("checkout/sessions", customer=customer, status="open")
    ids = [page["id"] for page in pages]
    for page in pages[ids.index(session["id"]) + 1 :] if session["id"] in ids else ():
        if page["mode"] == "subscription" and is_ours(page):
            await _expire(stripe, page)
    ours = {price for plan in settings.plans.values() for price in plan.stripe_prices}
    for each in await stripe.newest("subscriptions", customer=customer):
        prices = {item["price"].get(key) for item in each["items"]["data"] for key in ("id", "lookup_key")}
        if each["status"] in FINAL or not (ours & prices and is_ours(each)):
            continue
        # One that is incomplete after its page was completed waits for a payment that is under way.
        paid_on = {"subscription": each["id"], "status": "complete"}
        if each["status"] != "incomplete" or await stripe.newest("checkout/sessions", **paid_on):
            return True
    return False


async def _expire(stripe: StripeApi, session: Json) -> None:
    with suppress(StripeRefused):  # It has been completed, or has expired.
        await stripe.post(f"checkout/sessions/{session['id']}/expire", {})


async def _portal_url(stripe: StripeApi, customer: str, return_url: str) -> str:
    session = await stripe.post("billing_portal/sessions", {"customer": customer, "return_url": return_url})
    return str(session["url"])
