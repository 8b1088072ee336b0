"""A grant as its caller sees it: its price, its models, and how a repeat differs from it."""

import logging
import re
from collections.abc import Sequence
from decimal import Decimal

from sqlalchemy import RowMapping

from stepmeter.core.checks import MAX_CREDITS, MAX_PATTERNS, model_pattern
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.money import from_minor_units, to_minor_units
from stepmeter.core.text import quoted
from stepmeter.records import Grant, from_row
from stepmeter.settings import Settings

_logger = logging.getLogger("stepmeter")


def grant_of(row: RowMapping) -> Grant:
    amount = None if row["amount"] is None else from_minor_units(row["amount"], row["currency"])
    return from_row(Grant, row, amount=amount, models=row["models"] and tuple(row["models"]))


def price_of(amount: Decimal | None, currency: str | None) -> tuple[Decimal | None, str | None]:
    """Checks what was paid for a grant, and returns it as it is stored: in Stripe's units, such as cents."""
    if amount is None and currency is None:
        return None, None
    if amount is None or currency is None:
        raise InvalidRequest('Give `amount` and `currency` together, such as Decimal("900") and "usd".')
    if not (isinstance(currency, str) and re.fullmatch("[A-Za-z]{3}", currency)):
        raise InvalidRequest('`currency` must be a code of three letters, such as "usd".')
    currency = currency.lower()
    if not (isinstance(amount, Decimal) and amount.is_finite() and 0 <= amount <= MAX_CREDITS):
        raise InvalidRequest('`amount` must be a Decimal, 0 or more, such as Decimal("49.90").')
    minor = to_minor_units(amount, currency)
    if minor != int(minor):
        raise InvalidRequest(f"`amount` has more decimal places than {currency.upper()} has.")
    return Decimal(int(minor)), currency


def models_of(settings: Settings, models: Sequence[str] | None) -> tuple[str, ...] | None:
    """Checks the models that a grant pays for, and returns them as they are stored."""
    if models is None:
        return None
    is_list = isinstance(models, list | tuple) and all(isinstance(model, str) for model in models)
    if not (is_list and 1 <= len(models) <= MAX_PATTERNS):
        raise InvalidRequest(
            f'`models` must be a list of 1 to {MAX_PATTERNS} models, such as ["openai:gpt-6-*"]. '
            "Leave it out for a grant that pays for every model."
        )
    patterns = tuple(dict.fromkeys(model_pattern(model) for model in models))
    for pattern in patterns:
        if not settings.can_match(pattern):
            raise InvalidRequest(
                f"The provider of {quoted(pattern)} is not in the settings, so the credits could never be "
                f"spent. Use one of {', '.join(settings.providers)}, or *."
            )
    return patterns


def warn_of_differences(organization_id: str, grant: Grant, **asked: object) -> None:
    """A grant differs from what was asked for only if its idempotency key had been used before."""
    differences = [
        f"`{name}` is {getattr(grant, name)}, not {value}"
        for name, value in asked.items()
        if getattr(grant, name) != value
    ]
    if differences:
        _logger.warning(
            "Nothing was granted to %s, because the idempotency key belongs to grant %s, whose %s. "
            "Use another key for another grant.",
            *(quoted(organization_id), grant.id, ", and whose ".join(differences)),
        )
