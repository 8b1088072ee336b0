"""What a step costs: before the call for the guard, and after it for the journal."""

from datetime import UTC, datetime
from decimal import Decimal

from stepmeter.accounts.pricing import credits_for, fixed_credits
from stepmeter.core.checks import split_model
from stepmeter.core.requests import Usage
from stepmeter.ledger.step import OwnCall, Quote, Request
from stepmeter.providers.target import Measurement
from stepmeter.settings import Settings


def quote(settings: Settings, request: Request, default_model: str | None = None) -> Quote:
    """Checks a request against its model, and prices it. `default_model` is the organization's own."""
    default_model = default_model or settings.default_models.get(request.model_type)
    provider, model = request.model or (split_model(default_model) if default_model else ("", ""))
    model_id, model_type, content = f"{provider}:{model}", request.model_type, request.content
    if isinstance(content, OwnCall):
        credits = content.credits
        if credits is None:
            credits = credits_for(settings, model_id, model_type, content.cost)
        return Quote(request, provider, model, model_type, credits)
    if not provider:
        return Quote(request, "", "", model_type, None)
    content.check(provider, model)
    model_type = settings.model(model_id).type or model_type
    return Quote(request, provider, model, model_type, fixed_credits(settings, model_id, model_type))


def most_tokens(quote: Quote) -> Usage:
    """The one estimate of a call's size, for a hold and for a stream that stops before it is counted."""
    content = quote.request.content
    return Usage() if isinstance(content, OwnCall) else content.most_tokens(quote.provider)


def most_credits(settings: Settings, quote: Quote) -> int:
    """The price, or if that follows the cost, the price of the input with the longest answer allowed."""
    if quote.credits is not None:
        return quote.credits
    return price(settings, quote, Measurement(most_tokens(quote)))[0]


def price(settings: Settings, quote: Quote, measurement: Measurement) -> tuple[int, Decimal | None]:
    """A call's credits on the platform's key, and its cost in US dollars."""
    cost = _cost(settings, quote, measurement)
    if quote.credits is not None:
        return quote.credits, cost
    return credits_for(settings, quote.model_id, quote.model_type, cost), cost


def _cost(settings: Settings, quote: Quote, measurement: Measurement) -> Decimal | None:
    if isinstance(quote.request.content, OwnCall):
        return quote.request.content.cost
    from stepmeter.providers.prices import estimate_cost

    return estimate_cost(settings, quote.provider, quote.model, measurement, datetime.now(UTC))
