"""Stripe's own pages, on which a customer buys, saves a card or manages a subscription."""

import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from stepmeter.accounts.store import Store
from stepmeter.billing.api import Json, StripeApi, StripeRefused, connect
from stepmeter.billing.facts import FINAL, NEVER_LIVE, SubscriptionState, of_kind, read_rows
from stepmeter.billing.selling import catalog, customers, orders
from stepmeter.billing.selling.customers import CustomerGone
from stepmeter.billing.selling.orders import CheckoutOrder
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.db import billing
from stepmeter.settings import Settings

_MAX_REPLACEMENTS = 20
"""An idempotency key can return each customer that was deleted in the past day, one after the other."""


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
        options: Mapping[str, Any] | None = None,
    ) -> str:
        """Returns the URL of a Stripe page that sells a plan or a pack. A subscriber gets the portal.

        `price` is one of the plan's, by default the first. `save_card`, with a pack or alone, keeps the card
        for automatic top-ups. `options` are further parameters of Stripe's session, such as `locale`.
        """
        store, back = self._store, success_url if cancel_url is None else cancel_url
        _check_url("success_url", success_url)
        _check_url("cancel_url", back)
        order = orders.checked(store.settings, plan, pack, price, seats, save_card, options)
        async with store.organization(organization_id) as (_, organization):
            id, urls = organization["id"], {"success_url": success_url, "cancel_url": cancel_url}
        if order.plan and organization["stripe_subscription_id"]:
            # A customer's subscriptions end with it, whether or not we have heard of that.
            with suppress(CustomerGone):
                return await self.portal(id, return_url=back)
        async with connect(store.settings) as stripe:
            sold = (
                await catalog.sellable(stripe, order.price, recurring=bool(order.plan))
                if order.price
                else None
            )
            customer = organization["stripe_customer_id"] or await customers.create(store, stripe, id)
            for _attempt in range(_MAX_REPLACEMENTS):
                try:
                    return await _open_page(store, stripe, order, sold, (id, customer), urls)
                except StripeRefused:
                    if not await customers.is_gone(store, stripe, customer):
                        raise
                customer = await customers.create(store, stripe, id, replacing=customer)
        raise CustomerGone(f"Each Stripe customer of {quoted(id)} has been deleted. Give it one that exists.")

    async def portal(self, organization_id: checks.Id, *, return_url: str) -> str:
        """Returns the URL of Stripe's customer portal. It soon expires, so ask for one at each click."""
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
            try:
                return await _portal_url(stripe, customer, return_url)
            except StripeRefused:
                if not await customers.is_gone(self._store, stripe, customer):
                    raise
        raise CustomerGone(f"The Stripe customer of {quoted(id)} no longer exists. Send it to Checkout.")


def _check_url(what: str, url: str) -> None:
    is_url = isinstance(url, str) and url.isprintable() and re.fullmatch(r"(?i)https?://[^\s/?#]+\S*", url)
    if not is_url or len(url) > 5000:
        raise InvalidRequest(f"`{what}` must be a whole URL, such as https://app.example/billing.")


async def _open_page(
    store: Store,
    stripe: StripeApi,
    order: CheckoutOrder,
    price: Json | None,
    buyer: tuple[str, str],
    urls: Json,
) -> str:
    """Creates the session. `buyer` is the organization and its customer."""
    trial_days = store.settings.plans[order.plan].trial_days if order.plan else None
    if trial_days and await _has_ever_subscribed(store, stripe, *buyer):
        trial_days = None
    wanted = orders.session_parameters(store.settings, order, price, buyer, trial_days)
    session = await stripe.post("checkout/sessions", wanted | urls)
    if order.plan and await _has_subscribed(store.settings, stripe, *buyer, session["id"]):
        await _expire(stripe, session)
        return await _portal_url(stripe, buyer[1], urls["cancel_url"] or urls["success_url"])
    return str(session["url"])


async def _has_ever_subscribed(store: Store, stripe: StripeApi, organization_id: str, customer: str) -> bool:
    """Says whether a trial would not be the first. Otherwise cancelling would buy one trial after another.

    Our own events remember earlier customers, and Stripe knows what no webhook has told us yet.
    """
    prices = set(catalog.plan_prices(store.settings))
    events = read_rows(await store.run(billing.events_of_subscriptions, organization_id))
    for _, state in of_kind(SubscriptionState, events):
        items = state.terms.items
        if state.terms.status not in NEVER_LIVE and any(prices & {e.price, e.lookup_key} for e in items):
            return True
    return any(
        each["status"] not in NEVER_LIVE and _is_for_a_plan(store.settings, each, organization_id)
        for each in await stripe.newest("subscriptions", customer=customer, status="all")
    )


async def _has_subscribed(
    settings: Settings, stripe: StripeApi, organization_id: str, customer: str, session_id: str
) -> bool:
    """Closes the earlier pages that could still sell a subscription, and then asks whether one has."""
    pages = await stripe.newest("checkout/sessions", customer=customer, status="open")
    ids = [page["id"] for page in pages]
    for page in pages[ids.index(session_id) + 1 :] if session_id in ids else ():
        if page["mode"] == "subscription" and _belongs_to(page, organization_id):
            await _expire(stripe, page)
    for each in await stripe.newest("subscriptions", customer=customer):
        if each["status"] in FINAL or not _is_for_a_plan(settings, each, organization_id):
            continue
        # One that is incomplete after its page was completed waits for a payment that is under way.
        paid_on = {"subscription": each["id"], "status": "complete"}
        if each["status"] != "incomplete" or await stripe.newest("checkout/sessions", **paid_on):
            return True
    return False


def _is_for_a_plan(settings: Settings, subscription: Json, organization_id: str) -> bool:
    """Leaves out a customer's subscriptions to other products, and those for other organizations."""
    return bool(catalog.plan_item(settings, subscription)) and _belongs_to(subscription, organization_id)


def _belongs_to(stripe_object: Json, organization_id: str) -> bool:
    return (stripe_object.get("metadata") or {}).get("organization_id") in (None, organization_id)


async def _expire(stripe: StripeApi, session: Json) -> None:
    with suppress(StripeRefused):  # It has been completed, or has expired.
        await stripe.post(f"checkout/sessions/{session['id']}/expire", {})


async def _portal_url(stripe: StripeApi, customer: str, return_url: str) -> str:
    session = await stripe.post("billing_portal/sessions", {"customer": customer, "return_url": return_url})
    return str(session["url"])
