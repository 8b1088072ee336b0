"""The methods by which an organization sets its overage and top-ups."""

from contextlib import suppress
from typing import Any

from stepmeter.accounts.store import Store
from stepmeter.billing import replies
from stepmeter.billing.api import StripeRefused, connect
from stepmeter.billing.selling import catalog, tax
from stepmeter.billing.selling.payment_methods import can_pay, name_of
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.money import from_minor_units, money
from stepmeter.core.text import count, digest, quoted
from stepmeter.db import organizations, payments
from stepmeter.records import OverageStatus, RecordT, TopUp, TopUpOffer, from_row
from stepmeter.settings import Settings
from stepmeter.settings.billing import Overage

_AGREED_TO = ("pack", "credits", "amount", "currency", "plus_tax", "payment_method_id")


class Choices:
    _store: Store

    async def overage(self, organization_id: checks.Id) -> OverageStatus:
        async with self._store.organization(organization_id) as (connection, row):
            [balance] = await organizations.balances(connection, [row["id"]], self._store.rules)
            billed_in = await payments.subscription_currency(connection, row["stripe_subscription_id"])
        offer = _overage_of(self._store.settings, row["plan"])
        currency = billed_in or (offer.currency if offer else "")
        price = offer.prices.get(currency) if offer else None
        return OverageStatus(
            price=price,
            currency=currency if price else None,
            plan_limit=offer.limit if offer else 0,
            own_limit=row["overage_limit"],
            used=balance["overage_used"],
            remaining=balance["overage_remaining"],
            is_stopped=row["owes_overage"],
        )

    async def set_overage_limit(self, organization_id: checks.Id, limit: int | None) -> OverageStatus:
        """Lowers the plan's limit for one organization. 0 switches overage off; None restores it."""
        async with self._store.organization(organization_id, lock=True) as (connection, row):
            if limit is not None:
                offer = _overage_of(self._store.settings, row["plan"])
                checks.whole_number("limit", limit, 0, offer.limit if offer else checks.MAX_CREDITS)
            if limit != row["overage_limit"]:
                await organizations.change(connection, row["id"], overage_limit=limit)
                extent = "the plan's" if limit is None else f"{limit:,}"
                await organizations.record_change(
                    connection, row["id"], f"The overage limit was set to {extent}"
                )
        return await self.overage(organization_id)

    async def top_up(self, organization_id: checks.Id) -> TopUp | None:
        async with self._store.organization(organization_id) as (connection, row):
            agreed = await payments.agreement(connection, row["id"])
        if agreed and agreed["has_left_its_plan"] and not agreed["stopped_reason"]:
            return _shown(TopUp, {**agreed, "stopped_reason": "The organization's plan has ended."})
        return _shown(TopUp, agreed) if agreed else None

    async def top_up_offer(self, organization_id: checks.Id, pack: str) -> TopUpOffer:
        """Returns the price and the card, to show before an organization agrees to top-ups."""
        return _shown(TopUpOffer, await self._terms(organization_id, pack))

    async def set_top_up(
        self,
        organization_id: checks.Id,
        *,
        pack: str,
        threshold: int,
        monthly_cap: int,
        offer_id: str | None = None,
    ) -> TopUp:
        """Records that an organization agrees to buy a pack on its newest usable card, at today's price.

        It does so whenever fewer than `threshold` credits are left, at most `monthly_cap` times a month.
        Given the `offer_id` of the offer that was shown, it refuses if the price or the card has changed.
        """
        id = checks.organization_id(organization_id)
        checks.whole_number("threshold", threshold, 1)
        checks.whole_number("monthly_cap", monthly_cap, 1, 1000)
        terms = await self._terms(id, pack)
        offer = _shown(TopUpOffer, terms)
        if offer_id not in (None, offer.offer_id):
            raise InvalidRequest("The price or the card has changed since that offer. Show the new offer.")
        if offer.card is None:
            raise InvalidRequest(
                f"{quoted(id)} has no saved card that can pay {offer.currency.upper()} off session. "
                "Send it to Checkout with `save_card` first."
            )
        price, shown = money(offer.amount, offer.currency), self._store.settings.credit_format
        price += " plus any tax" if offer.plus_tax else ""
        cause = (
            f"Automatic top-ups agreed: {shown.amount(offer.credits)} for {price} on {offer.card} "
            f"when fewer than {shown.figure(threshold)} are left, "
            f"at most {count(monthly_cap, 'time')} a month"
        )
        async with self._store.organization(id, lock=True) as (connection, _):
            await payments.set_agreement(
                connection, id, threshold=threshold, monthly_cap=monthly_cap, **terms
            )
            await organizations.record_change(connection, id, cause)
            return _shown(TopUp, await payments.agreement(connection, id))

    async def _terms(self, organization_id: checks.Id, pack: str) -> dict[str, Any]:
        async with self._store.organization(organization_id) as (_, row):
            customer = row["stripe_customer_id"]
        async with connect(self._store.settings) as stripe:
            terms = await catalog.offer(self._store.settings, stripe, pack) | {"card": None}
            saved = []
            with suppress(StripeRefused):  # A customer that was deleted has no saved card.
                saved = await stripe.newest("payment_methods", customer=customer) if customer else []
        terms["plus_tax"], now = tax.applies(self._store.settings), await replies.clock(self._store)
        if method := next((each for each in saved if can_pay(each, str(terms["currency"]), now)), None):
            terms |= {"customer_id": customer, "payment_method_id": method["id"], "card": name_of(method)}
        return terms

    async def stop_top_up(self, organization_id: checks.Id) -> None:
        async with self._store.organization(organization_id, lock=True) as (connection, row):
            if await payments.agreement(connection, row["id"]):
                await payments.set_agreement(connection, row["id"])
                await organizations.record_change(connection, row["id"], "Automatic top-ups switched off")


def _overage_of(settings: Settings, plan: str) -> Overage | None:
    return settings.plans[plan].overage if plan in settings.plans and not settings.self_hosted else None


def _shown(kind: type[RecordT], row: Any) -> RecordT:
    offer_id = digest(*(row.get(name) for name in _AGREED_TO))
    return from_row(kind, row, amount=from_minor_units(row["amount"], row["currency"]), offer_id=offer_id)
