"""Which of a customer's saved payment methods can pay while the customer is away."""

from datetime import UTC, datetime

from stepmeter.billing.api import Json

_ANY_CURRENCY = ("card", "link")
_DEBITS = {
    "us_bank_account": "usd",
    "sepa_debit": "eur",
    "bacs_debit": "gbp",
    "au_becs_debit": "aud",
    "nz_bank_account": "nzd",
}
"""The one currency that each kind of bank debit pays."""


def can_pay(method: Json, currency: str, now: float) -> bool:
    """Says whether a method can be charged off session in a currency. Any kind not listed here cannot."""
    card, today = method.get("card") or {}, datetime.fromtimestamp(now, UTC)
    if card.get("exp_year") and (card["exp_year"], card["exp_month"]) < (today.year, today.month):
        return False
    return method["type"] in _ANY_CURRENCY or _DEBITS.get(method["type"]) == currency


def name_of(method: Json) -> str:
    """Returns what the customer knows a method by, such as "visa 4242" or "sepa_debit 3000"."""
    details = method.get(method["type"]) or {}
    return f"{details.get('brand') or method['type']} {details.get('last4') or ''}".strip()
