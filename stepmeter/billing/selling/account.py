"""Compares the Stripe account with the settings, for `stepmeter doctor`. It only reads."""

from collections.abc import AsyncIterator
from dataclasses import dataclass
from typing import Literal
from urllib.parse import quote

from stepmeter.billing import payloads
from stepmeter.billing.api import Json, StripeApi, connect
from stepmeter.billing.selling import catalog, tax
from stepmeter.core.errors import ConfigurationError, StepmeterError
from stepmeter.core.text import count, quoted
from stepmeter.settings import Settings

_PAYMENT_EVENTS = ("payment_intent.payment_failed",)


@dataclass(frozen=True)
class AccountFinding:
    level: Literal["ok", "warning", "problem"]
    message: str


async def findings(settings: Settings) -> list[AccountFinding]:
    sells = bool(catalog.pack_prices(settings)) or catalog.has_overage(settings)
    if settings.secrets.stripe_api_key is None:
        return [AccountFinding("problem", "Overage and packs' prices need STRIPE_API_KEY. Set it.")] * sells
    found: list[AccountFinding] = []
    if sells and not settings.sweep_interval_seconds:
        message = "Only the sweep invoices overage and follows up payments. Set sweep_interval_seconds."
        found.append(AccountFinding("warning", message))
    try:
        async with connect(settings, retries=False) as stripe:
            found += [each async for each in _prices(settings, stripe)]
            found += [each async for each in _reading(settings, stripe)]
            checks = {"webhook": _webhook(stripe, sells), "portal": _portal(settings, stripe)}
            checks["tax setup"] = _tax(settings, stripe)
            for what, check in checks.items():
                try:
                    found += [each async for each in check]
                except StepmeterError as error:  # A restricted key can do its work without reading these.
                    found.append(AccountFinding("warning", f"The {what} was not checked. {error}"))
    except StepmeterError as error:
        found.append(AccountFinding("problem" if sells else "warning", f"Prices were not checked. {error}"))
    return found


async def _prices(settings: Settings, stripe: StripeApi) -> AsyncIterator[AccountFinding]:
    named = [
        (f"plans.{name}", each, plan) for name, plan in settings.plans.items() for each in plan.stripe_prices
    ]
    packs = [
        (f"packs.{name}", pack.stripe_price, None)
        for name, pack in settings.packs.items()
        if pack.stripe_price
    ]
    sound = 0
    for setting, name, plan in (*named, *packs):
        price = await catalog.find_price(stripe, name)
        if price and plan and name != plan.stripe_prices[0]:
            price |= {"active": True}  # An archived price rightly stays listed for its subscribers.
        problem = catalog.flaw(name, price, recurring=plan is not None)
        if price and not problem and plan and plan.overage:
            for currency in sorted(await _currencies(stripe, price) - plan.overage.prices.keys()):
                yield AccountFinding(
                    "warning",
                    f"{setting}: {quoted(name)} is sold in {currency}, in which overage has no price, so "
                    f"those subscribers get no overage. Set {setting}.overage.currency_options.{currency}.",
                )
        if problem:
            yield AccountFinding("problem", f"{setting}: {problem}")
        else:
            sound += 1
    if sound:
        yield AccountFinding("ok", f"Stripe has {count(sound, 'price')} as the settings say.")


async def _currencies(stripe: StripeApi, price: Json) -> set[str]:
    """Returns the currencies in which a price is sold. Stripe lists the further ones only when asked."""
    whole = await stripe.read(f"prices/{quote(price['id'], safe='')}", expand=["currency_options"])
    return {price["currency"], *(whole.get("currency_options") or ())}


async def _reading(settings: Settings, stripe: StripeApi) -> AsyncIterator[AccountFinding]:
    """A payment waits while the key may not read what it looks at before it takes money."""
    routes = ["invoices", "invoice_payments", "products"] * catalog.has_overage(settings)
    routes += ["charges", "refunds"] * bool(catalog.pack_prices(settings))
    routes += ["payment_intents", "disputes"] * bool(routes)
    for route in routes:
        try:
            await stripe.newest(route, limit=1)
        except ConfigurationError as error:
            yield AccountFinding("problem", f"Overage or top-ups cannot be collected. {error}")


async def _tax(settings: Settings, stripe: StripeApi) -> AsyncIterator[AccountFinding]:
    async for problem in _tax_problems(settings, stripe):
        yield AccountFinding("problem", problem)
    if not tax.applies(settings) and any(
        catalog.plan_item(settings, each)
        for each in await stripe.newest("subscriptions")
        if (each.get("automatic_tax") or {}).get("enabled") or each.get("default_tax_rates")
    ):
        message = "Subscriptions are taxed in Stripe, but what Checkout and top-ups sell is not."
        yield AccountFinding("warning", f"{message} Set stripe.automatic_tax or stripe.tax_rates.")


async def _tax_problems(settings: Settings, stripe: StripeApi) -> AsyncIterator[str]:
    """Yields each reason for which Stripe would refuse a taxed Checkout session, with its remedy."""
    for id in settings.stripe.tax_rates:
        if not (await stripe.find("tax_rates", id) or {}).get("active"):
            yield f"stripe.tax_rates: Stripe has no active tax rate {quoted(id)}. Check its id and mode."
    if not settings.stripe.automatic_tax:
        return
    account = await stripe.read("tax/settings")
    if account.get("status") != "active":
        yield "stripe.automatic_tax is on, but Stripe Tax is not set up. Finish that in Stripe's dashboard."
    if (account.get("defaults") or {}).get("tax_behavior"):
        return
    for name in catalog.plan_prices(settings) + catalog.pack_prices(settings):
        price = await catalog.find_price(stripe, name)
        if price and price.get("active") and price.get("tax_behavior") == "unspecified":
            remedy = "Set its tax_behavior, or a default in Stripe Tax."
            yield f"The price {quoted(name)} does not say whether it includes tax. {remedy}"


async def _webhook(stripe: StripeApi, sells: bool) -> AsyncIterator[AccountFinding]:
    enabled = [each for each in await stripe.newest("webhook_endpoints") if each["status"] == "enabled"]
    # `handle_webhook` can be served at any path.
    ours = [
        each for each in enabled if each["url"].partition("?")[0].rstrip("/").endswith("/webhooks/stripe")
    ]
    sent = {event for each in ours or enabled for event in each["enabled_events"]}
    missing = [] if "*" in sent else sorted({*payloads.EVENTS, *(_PAYMENT_EVENTS * sells)} - sent)
    if not enabled:
        remedy = "Add one, unless you use `stripe listen` or thin events."
        yield AccountFinding("warning", f"Stripe has no enabled webhook destination. {remedy}")
    elif missing:
        yield AccountFinding("warning", f"Add these events to the webhook destination: {', '.join(missing)}.")
    else:
        yield AccountFinding("ok", "The webhook destination sends every event that is needed.")


async def _portal(settings: Settings, stripe: StripeApi) -> AsyncIterator[AccountFinding]:
    if not catalog.plan_prices(settings):
        return
    defaults = await stripe.newest("billing_portal/configurations", is_default=True)
    features: Json = defaults[0]["features"] if defaults else {}
    update, cancel = (features.get(f"subscription_{name}") or {} for name in ("update", "cancel"))
    is_credited = cancel.get("mode") == "immediately" and cancel.get("proration_behavior") != "none"
    deferred = {each["type"] for each in (update.get("schedule_at_period_end") or {}).get("conditions", ())}
    if cancel.get("enabled") and is_credited:
        problem = "A cancellation in the portal refunds credits that may be spent."
        remedy = "Have it cancel at the end of the period."
    elif not update.get("enabled"):
        problem = "The customer portal cannot change a subscription."
        remedy = "Let it switch plans in Stripe's settings, if subscribers are to upgrade there."
    elif update.get("proration_behavior") != "always_invoice":
        problem = "An upgrade in the portal gives credits before it is paid."
        remedy = "Set its proration_behavior to always_invoice."
    elif not deferred >= {"decreasing_item_amount", "shortening_interval"}:
        problem = "A downgrade in the portal refunds credits that may be spent."
        remedy = "Have it schedule downgrades and shorter intervals for the end of the period."
    elif update.get("billing_cycle_anchor") == "now":
        problem = "Each change in the portal puts off the next refill."
        remedy = "Set its billing_cycle_anchor to unchanged."
    else:
        yield AccountFinding("ok", "The portal invoices upgrades at once, and defers downgrades.")
        return
    yield AccountFinding("warning", f"{problem} {remedy}")
