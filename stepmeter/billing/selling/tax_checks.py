"""Compares the tax settings with the Stripe account, for `stepmeter doctor`. It only reads."""

from collections.abc import AsyncIterator

from stepmeter.billing.api import StripeApi
from stepmeter.billing.selling import catalog
from stepmeter.core.text import quoted
from stepmeter.settings import Settings


async def problems(settings: Settings, stripe: StripeApi) -> AsyncIterator[str]:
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
    names = [name for plan in settings.plans.values() for name in plan.stripe_prices]
    for name in filter(None, (*names, *(pack.stripe_price for pack in settings.packs.values()))):
        price = await catalog.find_price(stripe, name)
        if price and price.get("active") and price.get("tax_behavior") == "unspecified":
            remedy = "Set its tax_behavior, or a default in Stripe Tax."
            yield f"The price {quoted(name)} does not say whether it includes tax. {remedy}"


async def taxes_only_elsewhere(settings: Settings, stripe: StripeApi) -> bool:
    """Says whether recent subscriptions to our plans are taxed, though nothing that Stepmeter sells is."""
    if settings.stripe.automatic_tax or settings.stripe.tax_rates:
        return False
    ours = {name for plan in settings.plans.values() for name in plan.stripe_prices}
    return any(
        ours & {item["price"].get("id"), item["price"].get("lookup_key")}
        for each in await stripe.newest("subscriptions")
        if (each.get("automatic_tax") or {}).get("enabled") or each.get("default_tax_rates")
        for item in each["items"]["data"]
    )
