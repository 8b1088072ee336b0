"""What a step costs: before the call for the guard, and after it for the journal."""

from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal

from stepmeter.accounts.pricing import credits_for_cost, credits_for_quantity, fixed_credits
from stepmeter.core.checks import split_model
from stepmeter.core.model_names import distance, matches
from stepmeter.core.requests import Usage
from stepmeter.ledger.step import OwnCall, Quote, Request
from stepmeter.providers.target import Measurement
from stepmeter.settings import Settings
from stepmeter.settings.slips import STEP_TYPES


def quote(settings: Settings, request: Request, default_model: str | None = None) -> Quote:
    """Checks a request against its model, and prices it. `default_model` is the organization's own."""
    default_model = default_model or settings.default_models.get(request.model_type)
    provider, model = request.model or (split_model(default_model) if default_model else ("", ""))
    model_id, model_type, content = f"{provider}:{model}", request.model_type, request.content
    if not provider:
        return Quote(request, "", "", model_type, None)
    rule = settings.model(model_id)
    if isinstance(content, OwnCall):
        rate = fixed_credits(settings, model_id, model_type) if content.credits is None else content.credits
        asked = Quote(request, provider, model, model_type, None, rate, rule.per)
        return replace(asked, credits=price(settings, asked, Measurement())[0])
    content.check(provider, model)
    model_type = rule.type or model_type
    credits = rate = fixed_credits(settings, model_id, model_type)
    if rate and rule.per:
        credits = None if request.quantity is None else credits_for_quantity(rate, request.quantity, rule.per)
    return Quote(request, provider, model, model_type, credits, rate, rule.per)


def behind_alias(settings: Settings, alias: Quote, model: str) -> Quote:
    """The quote for the model behind an Azure deployment or a stored prompt, such as gpt-5 for "prod-chat".

    The alias stands if it is that model's name without its date, or if a price or a plan singles it out.
    """
    rules = [
        *settings.models,
        *(rule for plan in settings.plans.values() for _, rule in plan.model_patterns()),
    ]
    is_singled_out = any(
        matches([rule], alias.model_id) and not matches([rule], f"{alias.provider}:{model}") for rule in rules
    )
    if is_singled_out or distance(alias.model, model) is not None:
        return alias
    return quote(settings, replace(alias.request, model=(alias.provider, model)))


def most_tokens(quote: Quote) -> Usage:
    """The one estimate of a call's size, for a hold and for a stream that stops before it is counted."""
    content = quote.request.content
    return Usage() if isinstance(content, OwnCall) else content.most_tokens(quote.provider)


def most_credits(settings: Settings, quote: Quote) -> int:
    """The price, or if that follows the answer, the price of the input with the longest answer allowed."""
    if quote.credits is not None:
        return quote.credits
    return price(settings, quote, Measurement(most_tokens(quote), quantity=quote.request.quantity))[0]


def price(settings: Settings, quote: Quote, measurement: Measurement) -> tuple[int, Decimal | None]:
    """A call's credits on the platform's key, and its cost in US dollars."""
    quantity = _quantity(quote, measurement)
    cost = _cost(settings, quote, measurement, quantity)
    if quote.rate is None and cost is not None and quantity != 0:
        # The cost is that of the whole call, so it has the quantity in it already.
        return credits_for_cost(settings, cost), cost
    rate = settings.pricing.unpriced_credits if quote.rate is None else quote.rate
    return rate if quantity is None else credits_for_quantity(rate, quantity, quote.per or 1), cost


def _quantity(quote: Quote, measurement: Measurement) -> Decimal | None:
    """The number that multiplies the price. It is None if the price is for a call.

    A quantity from the user's own code always counts. One that was read from a provider's request or reply
    counts only under a rule with `per`. Where such a rule meets no quantity, the units are the call's tokens.
    """
    content, tokens = quote.request.content, measurement.usage.total_tokens
    quantity = quote.request.quantity if measurement.quantity is None else measurement.quantity
    if measurement.quantity is None and quote.per and tokens and quote.model_type in STEP_TYPES:
        # What was asked for was a guess at these tokens.
        quantity = None if quantity is None else Decimal(tokens)
    if isinstance(content, OwnCall) and (quantity is not None or content.credits is not None):
        return quantity
    if quote.per is None:
        return None
    return Decimal(tokens or 1) if quantity is None else quantity


def _cost(
    settings: Settings, quote: Quote, measurement: Measurement, quantity: Decimal | None
) -> Decimal | None:
    content = quote.request.content
    if isinstance(content, OwnCall):
        if measurement.stated_cost is not None:
            return measurement.stated_cost
        if content.cost is not None:
            has_quantity = (quote.request.quantity, measurement.quantity) != (None, None)
            return content.cost * (quantity or 0) / (quote.per or 1) if has_quantity else content.cost
        if measurement.usage.total_tokens is None:
            return None
    from stepmeter.providers.prices import estimate_cost

    return estimate_cost(settings, quote.provider, quote.model, measurement, datetime.now(UTC))
