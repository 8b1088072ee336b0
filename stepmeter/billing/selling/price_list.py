"""The prices that a page shows beside plans and packs. Only Stripe has them, and a page cannot wait long."""

import asyncio
import logging
import time
from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal

from stepmeter.billing.api import Json, connect
from stepmeter.billing.selling import catalog, tax
from stepmeter.core.errors import StepmeterError
from stepmeter.core.money import from_minor_units
from stepmeter.settings import Settings

_logger = logging.getLogger(__name__)

_KEPT_SECONDS = 60
_PATIENCE_SECONDS = 4


@dataclass(frozen=True)
class ListPrice:
    amount: Decimal
    currency: str
    interval: str | None
    """Such as "month". It is None for a price that is paid once."""
    interval_count: int
    plus_tax: bool


class PriceList:
    """Keeps each answer for a minute, and a failure too, so that few page views wait for Stripe."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._prices: dict[str, ListPrice | None] = {}
        self._expires_at = 0.0
        self._asking = asyncio.Lock()

    async def look_up(self, names: Collection[str]) -> dict[str, ListPrice | None]:
        """Takes ids or lookup keys. A price is None if it has no fixed amount, or Stripe did not say."""
        async with self._asking:
            if time.monotonic() >= self._expires_at:
                self._prices, self._expires_at = {}, time.monotonic() + _KEPT_SECONDS
            if missing := [name for name in names if name not in self._prices]:
                self._prices |= dict.fromkeys(missing) | await self._ask(missing)
            return {name: self._prices[name] for name in names}

    async def _ask(self, names: list[str]) -> dict[str, ListPrice | None]:
        found = {}
        try:
            async with connect(self._settings, retries=False) as stripe, asyncio.timeout(_PATIENCE_SECONDS):
                for name in names:
                    found[name] = self._listed(await catalog.find_price(stripe, name) or {})
        except (StepmeterError, TimeoutError) as error:
            _logger.warning("The customers' page shows no prices for a minute: %r", error)
        return found

    def _listed(self, price: Json) -> ListPrice | None:
        recurring = price.get("recurring") or {}
        is_by_use = recurring.get("usage_type") == "metered" or price.get("transform_quantity")
        if price.get("unit_amount") is None or is_by_use:
            return None
        return ListPrice(
            from_minor_units(price["unit_amount"], price["currency"]),
            price["currency"],
            recurring.get("interval"),
            recurring.get("interval_count", 1),
            plus_tax=tax.applies(self._settings) and price.get("tax_behavior") != "inclusive",
        )
