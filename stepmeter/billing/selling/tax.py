"""Works out the tax on a top-up, since a PaymentIntent charges just the amount that it is given."""

from decimal import ROUND_HALF_UP, Decimal

from sqlalchemy import RowMapping

from stepmeter.billing.api import Json, StripeApi
from stepmeter.core.money import smallest_charge_step
from stepmeter.settings import Settings

TAX = "stepmeter_tax"
"""The key in a PaymentIntent's metadata that says how much of its amount is tax."""
TAX_ADDED = "stepmeter_tax_added"
"""The key that says how much of that tax came on top of the price."""


def applies(settings: Settings) -> bool:
    return settings.stripe.automatic_tax or bool(settings.stripe.tax_rates)


async def with_tax(
    settings: Settings, stripe: StripeApi, payment: RowMapping, price: Json, intent: Json
) -> Json:
    """Returns a PaymentIntent's parameters with the tax that Checkout would put on the same pack."""
    if settings.stripe.automatic_tax:
        item = {"amount": payment["amount"], "reference": payment["description"]}
        item |= {"product": price["product"]} if price.get("product") else {}
        if price.get("tax_behavior") in ("inclusive", "exclusive"):
            item["tax_behavior"] = price["tax_behavior"]
        sale = {"customer": payment["customer_id"], "currency": payment["currency"], "line_items": [item]}
        calculation = await stripe.post("tax/calculations", sale)
        added, included = calculation["tax_amount_exclusive"], calculation["tax_amount_inclusive"]
        # With this, Stripe records the tax when the payment succeeds, and reverses it on a refund.
        intent = intent | {"hooks": {"inputs": {"tax": {"calculation": calculation["id"]}}}}
    elif settings.stripe.tax_rates:
        added, included = await _by_fixed_rates(settings, stripe, payment)
    else:
        return intent
    metadata = intent["metadata"] | {TAX: str(added + included), TAX_ADDED: str(added)}
    return intent | {"amount": payment["amount"] + added, "metadata": metadata}


async def _by_fixed_rates(settings: Settings, stripe: StripeApi, payment: RowMapping) -> tuple[int, int]:
    """Returns the tax that is added to the price, and the tax that the price includes."""
    customer = await stripe.get("customers", payment["customer_id"])
    if customer.get("tax_exempt") in ("exempt", "reverse"):
        return 0, 0
    rates = [await stripe.get("tax_rates", id) for id in settings.stripe.tax_rates]
    shares = [(Decimal(str(rate["percentage"])) / 100, bool(rate.get("inclusive"))) for rate in rates]
    net = payment["amount"] / (1 + sum((share for share, is_included in shares if is_included), Decimal(0)))
    step = smallest_charge_step(payment["currency"])
    added = sum(_rounded(net * share / step) * step for share, is_included in shares if not is_included)
    return added, payment["amount"] - _rounded(net)


def _rounded(amount: Decimal) -> int:
    return int(amount.to_integral_value(ROUND_HALF_UP))
