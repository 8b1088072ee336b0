"""Amounts of money: from Stripe's units, and as text."""

from decimal import Decimal

# As Stripe counts them. It keeps two places for ISK and UGX, although they have none.
_PLACES = {
    **dict.fromkeys(("bif", "clp", "djf", "gnf", "jpy", "kmf", "krw", "mga"), 0),
    **dict.fromkeys(("pyg", "rwf", "vnd", "vuv", "xaf", "xof", "xpf"), 0),
    **dict.fromkeys(("bhd", "jod", "kwd", "omr", "tnd"), 3),
}


def from_minor_units(amount: int | Decimal, currency: str) -> Decimal:
    return Decimal(amount).scaleb(-_PLACES.get(currency, 2))


def to_minor_units(amount: Decimal, currency: str) -> Decimal:
    return amount.scaleb(_PLACES.get(currency, 2))


def money(amount: Decimal | None, currency: str = "usd") -> str:
    """With as many places as show that a small amount is not nothing."""
    if amount is None:
        return "Unknown"
    size = abs(amount)
    places = max(4, 1 - size.adjusted()) if 0 < size < Decimal("0.1") else _PLACES.get(currency, 2)
    number = f"{size:,.{places}f}"
    return "-" * (amount < 0) + (f"${number}" if currency == "usd" else f"{number} {currency.upper()}")
