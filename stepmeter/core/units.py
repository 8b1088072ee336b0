"""How pages and messages show credits: as a number, or as the money that `credit_unit` makes of them."""

from dataclasses import dataclass
from decimal import Decimal

from stepmeter.core.money import money, places_of


@dataclass(frozen=True)
class CreditFormat:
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
