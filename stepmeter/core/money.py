"""Amounts of money: from Stripe's units, and as text, in which credits can be shown as money too."""

from dataclasses import dataclass
from decimal import Decimal

# As Stripe counts them. It keeps two places for ISK and UGX, although they have none.
_PLACES = {
    **dict.fromkeys(("bif", "clp", "djf", "gnf", "jpy", "kmf", "krw", "mga"), 0),
    **dict.fromkeys(("pyg", "rwf", "vnd", "vuv", "xaf", "xof", "xpf"), 0),
    **dict.fromkeys(("bhd", "jod", "kwd", "omr", "tnd"), 3),
}


def places_of(currency: str) -> int:
    return _PLACES.get(currency, 2)


def from_minor_units(amount: int | Decimal, currency: str) -> Decimal:
    return Decimal(amount).scaleb(-places_of(currency))


def to_minor_units(amount: Decimal, currency: str) -> Decimal:
    return amount.scaleb(places_of(currency))


def smallest_charge_step(currency: str) -> int:
    """Returns the number of minor units of which Stripe wants every charge in a currency to be a multiple."""
    return 100 if currency in ("isk", "ugx") else 10 if _PLACES.get(currency) == 3 else 1


def money(amount: Decimal | None, currency: str = "usd", places: int | None = None) -> str:
    """By default, with as many places as show that a small amount is not nothing."""
    if amount is None:
        return "Unknown"
    size = abs(amount)
    if places is None:
        places = max(4, 1 - size.adjusted()) if 0 < size < Decimal("0.1") else places_of(currency)
    number = f"{size:,.{places}f}"
    return "-" * (amount < 0) + (f"${number}" if currency == "usd" else f"{number} {currency.upper()}")


@dataclass(frozen=True)
class CreditFormat:
    """Shows credits as a number, or as the money that `credit_unit` makes of them."""

    currency: str | None = None
    """None shows credits as they are."""
    credits_per_unit: int = 1

    def figure(self, credits: int, *, signed: bool = False) -> str:
        """Such as "12,500" or "$1.25". Money gets more places if it needs them to show every credit."""
        sign = "+" if signed and credits > 0 else ""
        if self.currency is None:
            return f"{sign}{credits:,}"
        most_places = len(str(self.credits_per_unit)) + 1
        value = round(Decimal(credits) / self.credits_per_unit, most_places).normalize()
        places = max(places_of(self.currency), -int(value.as_tuple().exponent))
        return sign + money(value, self.currency, places)

    def amount(self, credits: int) -> str:
        """For a sentence: "12,500 credits", "1 credit" or "$1.25"."""
        noun = "" if self.currency else " credit" if credits == 1 else " credits"
        return self.figure(credits) + noun

    def part_of(self, part: int, whole: int) -> str:
        """Such as "30 of 100 credits" or "$0.30 of $1.00"."""
        return f"{self.figure(part)} of {self.figure(whole)}{'' if self.currency else ' credits'}"
