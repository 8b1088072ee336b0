"""What the settings put on sale, and at which of Stripe's prices."""

from collections.abc import Mapping
from typing import TypeVar

from stepmeter.billing.api import Json, StripeApi
from stepmeter.core.checks import as_str
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.settings import Settings

ValueT = TypeVar("ValueT")


def plan_prices(settings: Settings) -> list[str]:
    return [price for plan in settings.plans.values() for price in plan.stripe_prices]


def pack_prices(settings: Settings) -> list[str]:
    return [pack.stripe_price for pack in settings.packs.values() if pack.stripe_price]


def has_overage(settings: Settings) -> bool:
    return any(plan.overage for plan in settings.plans.values())


def plan_item(settings: Settings, subscription: Json) -> Json:
    """Returns the subscription's item that buys a plan, or an empty one."""
    prices, items = set(plan_prices(settings)), subscription["items"]["data"] if subscription else ()
    return next(
        (each for each in items if prices & {each["price"].get("id"), each["price"].get("lookup_key")}), {}
    )


def plan_on_sale(settings: Settings, plan: str, price: str | None) -> tuple[str, str]:
    """Returns the plan's name as the settings spell it, and the price at which to sell it."""
    name, prices = _pick(
        "plan", plan, {k: v.stripe_prices for k, v in settings.plans.items()}, "stripe_prices"
    )
    if price is not None and price not in prices:
        raise InvalidRequest(
            f"The plan {name} has no price {quoted(as_str('price', price))}. Use one of {', '.join(prices)}."
        )
    return name, price or prices[0]


def pack_on_sale(settings: Settings, pack: str) -> tuple[str, str]:
    return _pick("pack", pack, {k: v.stripe_price for k, v in settings.packs.items()}, "stripe_price")


def _pick(kind: str, asked: str, prices: Mapping[str, ValueT | None], setting: str) -> tuple[str, ValueT]:
    name = as_str(kind, asked).strip().lower()
    if found := prices.get(name):
        return name, found
    others = ", ".join(each for each, price in prices.items() if price)
    remedy = f"Use one of {others}, or set" if others else "Set"
    raise InvalidRequest(f"The {kind} {quoted(name)} is not on sale. {remedy} {kind}s.NAME.{setting}.")


async def find_price(stripe: StripeApi, name: str) -> Json | None:
    """Finds a price by its id or its lookup key, which cannot be told apart by their form."""
    return await stripe.find("prices", name) or next(
        iter(await stripe.newest("prices", lookup_keys=[name])), None
    )


def flaw(name: str, price: Json | None, *, recurring: bool) -> str | None:
    """Says why a price cannot be sold and what to do, or returns None if it can be."""
    if price is None:
        return f"Stripe has no price {quoted(name)}. Check it, and the mode of STRIPE_API_KEY."
    if bool(price.get("recurring")) != recurring:
        needed = "a plan needs a recurring price" if recurring else "a pack needs one that is paid once"
        return f"The price {quoted(name)} is of the wrong type: {needed}."
    if not price.get("active"):
        return f"The price {quoted(name)} is archived in Stripe. Sell another."
    return None


async def sellable(stripe: StripeApi, name: str, *, recurring: bool) -> Json:
    price = await find_price(stripe, name)
    if problem := flaw(name, price, recurring=recurring):
        raise InvalidRequest(problem)
    assert price is not None
    return price


async def offer(settings: Settings, stripe: StripeApi, pack: str) -> Json:
    """Returns a pack's credits and price as a top-up would buy it now, keyed by the columns of `top_ups`."""
    name, price_name = pack_on_sale(settings, pack)
    price = await sellable(stripe, price_name, recurring=False)
    if not price.get("unit_amount"):
        raise InvalidRequest(f"A top-up needs a fixed amount, and the price {quoted(price_name)} has none.")
    credits = settings.packs[name].credits
    return {"pack": name, "credits": credits, "amount": price["unit_amount"], "currency": price["currency"]}
