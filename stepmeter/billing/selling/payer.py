"""How an overage invoice is taxed and paid: like the subscription that ran the overage up.

An invoice outside a subscription inherits nothing from it, so each of these terms is copied.
"""

from collections.abc import Collection
from dataclasses import dataclass
from itertools import takewhile
from typing import Self

from sqlalchemy import RowMapping

from stepmeter.accounts.store import Store
from stepmeter.billing import replies
from stepmeter.billing.api import Json, StripeApi
from stepmeter.billing.facts import NEVER_LIVE
from stepmeter.billing.selling.catalog import plan_item
from stepmeter.billing.selling.payment_methods import can_pay
from stepmeter.db import billing
from stepmeter.settings import Settings


@dataclass(frozen=True)
class OveragePayer:
    """What Stripe says of the customer who pays one overage invoice."""

    settings: Settings
    currency: str
    customer: Json
    subscription: Json
    """The subscription that ran the overage up. It is empty for a plan that was set by hand."""
    other_subscriptions: list[Json]
    saved_methods: list[Json]
    """Newest first."""
    now: float

    @classmethod
    async def look_up(cls, store: Store, stripe: StripeApi, payment: RowMapping, customer: Json) -> Self:
        listed = await stripe.newest("subscriptions", customer=customer["id"], status="all")
        if payment["subscription_id"]:
            own = await stripe.find("subscriptions", payment["subscription_id"]) or {}
        else:
            own = await _subscription_at_the_time(store, payment, listed)
        others = [each for each in listed if each["id"] != own.get("id")]
        saved = await stripe.newest("payment_methods", customer=customer["id"])
        now = await replies.clock(store)
        return cls(store.settings, payment["currency"], customer, own, others, saved, now)

    @property
    def customers_default(self) -> str | None:
        """The method that Stripe charges for an invoice that names none."""
        return (self.customer.get("invoice_settings") or {}).get("default_payment_method")

    @property
    def pause_behavior(self) -> str | None:
        """What Stripe does with the subscription's new invoices, if their collection is paused."""
        pause = self.subscription.get("pause_collection")
        if not pause or (pause.get("resumes_at") and pause["resumes_at"] <= self.now):
            return None
        return str(pause["behavior"])

    def method(self, passed_over: Collection[str] = (), added_since: int = 0) -> str | None:
        """Chooses the subscription's payment method, or else the customer's default, or else the newest.

        The newest is taken only if it is newer than `added_since` and than those that are `passed_over`, and
        if it is not the method of another subscription, which may be another organization's.
        """
        own = self.subscription.get("default_payment_method")
        is_proven = self.subscription.get("currency") == self.currency
        usable = {
            each["id"]
            for each in self.saved_methods
            if can_pay(each, self.currency, self.now) or (each["id"] == own and is_proven)
        }
        taken = {each.get("default_payment_method") for each in self.other_subscriptions}
        newer = takewhile(lambda each: each["id"] not in passed_over, self.saved_methods)
        spare = [each["id"] for each in newer if each["created"] >= added_since and each["id"] not in taken]
        choices = (own, self.customers_default, *spare)
        return next((id for id in choices if id in usable and id not in passed_over), None)

    def invoice_terms(self) -> Json:
        """Returns the parameters that say how the invoice is taxed and collected."""
        own = self.subscription
        terms: Json = {"account_tax_ids": (own.get("invoice_settings") or {}).get("account_tax_ids")}
        if self.is_taxed_automatically:
            terms["automatic_tax"] = {"enabled": True}
        rates = (plan_item(self.settings, own).get("tax_rates") or own.get("default_tax_rates")) or ()
        rate_ids = [rate["id"] for rate in rates] if own else self.settings.stripe.tax_rates
        terms["default_tax_rates"] = rate_ids or None
        if own.get("collection_method") == "send_invoice":
            days = own.get("days_until_due")
            return terms | {
                "collection_method": "send_invoice",
                "days_until_due": 30 if days is None else days,
            }
        if own.get("default_source") and not own.get("default_payment_method"):
            return terms | {"default_source": own["default_source"]}
        # An invoice that names no method follows the customer's default, also when that changes.
        method = self.method()
        return terms | {"default_payment_method": None if method == self.customers_default else method}

    @property
    def is_taxed_automatically(self) -> bool:
        if not self.subscription:
            return self.settings.stripe.automatic_tax
        return bool((self.subscription.get("automatic_tax") or {}).get("enabled"))

    async def item_terms(self, stripe: StripeApi) -> Json:
        """Returns what Stripe Tax must know of the item: the plan's tax code, and whether tax is included."""
        price = plan_item(self.settings, self.subscription).get("price")
        if not (price and self.is_taxed_automatically):
            return {}
        if "tax_behavior" not in price:
            price = await stripe.find("prices", price["id"]) or price
        product = await stripe.find("products", price["product"]) if price.get("product") else None
        behavior = price.get("tax_behavior")
        return {
            "tax_behavior": None if behavior == "unspecified" else behavior,
            "tax_code": product and product.get("tax_code"),
        }


async def _subscription_at_the_time(store: Store, payment: RowMapping, subscriptions: list[Json]) -> Json:
    """Finds the subscription of overage that does not name one, as what release 0.2 recorded does not."""
    starts_at, ends_at = payment["starts_at"].timestamp(), payment["ends_at"].timestamp()
    for each in subscriptions:
        ran_then = each["created"] < ends_at and (each.get("ended_at") or ends_at) > starts_at
        if ran_then and each["status"] not in NEVER_LIVE and plan_item(store.settings, each):
            stored = await store.run(billing.get_object, each["id"])
            if stored and stored["organization_id"] == payment["organization_id"]:
                return each
    return {}
