"""Overage and top-ups against a Stripe that fails, loses or delays requests, and takes days to debit."""

import asyncio
import random
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from temporalio.client import Client

from chaos import plan
from chaos.billing import deliver
from chaos.ledger import Billed, Ledger
from chaos.patience import insisting
from stepmeter import Stepmeter
from stepmeter.testing.stripe_api import StandInStripe, StripeCall
from stepmeter.testing.stripe_events import Json

_SECONDS_TO_SETTLE = 150


@dataclass(frozen=True)
class Charge:
    """Money that moved, by Stripe's books."""

    organization: str
    kind: str
    payment: str
    """The key in the metadata of its invoice or PaymentIntent."""
    cents: int


@dataclass
class Payments:
    charges: list[Charge] = field(default_factory=list)
    overage_credits: int = 0
    """By the usage rows: what each period had beyond its allowance."""
    spent: dict[str, int] = field(default_factory=dict)
    """By each organization that buys top-ups, as is `granted`."""
    granted: dict[str, int] = field(default_factory=dict)
    left_open: int = 0
    faults: Counter[str] = field(default_factory=Counter)
    after_a_restore: list[str] = field(default_factory=list)

    def repeated(self) -> Iterator[str]:
        yield from self.after_a_restore
        for payment, count in Counter(charge.payment for charge in self.charges).items():
            if count > 1:
                yield f"Stripe took the money for payment {payment} {count} times."
        if (paid := self._cents("overage")) > self.overage_credits * plan.OVERAGE_CENTS:
            yield f"{paid} cents were paid for {self.overage_credits} credits of overage."
        for buyer, spent in self.spent.items():
            bought, granted = self._bought(buyer), self.granted.get(buyer, 0)
            if plan.ALLOWANCE + bought - spent >= plan.TOP_UP_THRESHOLD + plan.TOP_UP_CREDITS:
                yield f"{buyer} spent {spent} credits and bought {bought}, a top-up more than was due."
            if granted > bought:
                yield f"{buyer} paid for {bought} credits and was granted {granted}."

    def missed(self) -> Iterator[str]:
        if (paid := self._cents("overage")) < self.overage_credits * plan.OVERAGE_CENTS:
            yield f"{paid} cents were paid for {self.overage_credits} credits of overage."
        for buyer in self.spent:
            if (granted := self.granted.get(buyer, 0)) < self._bought(buyer):
                yield f"{buyer} paid for {self._bought(buyer)} credits and was granted {granted}."
        if self.left_open:
            yield f"{self.left_open} payments were left unpaid, although every account is good."

    def _cents(self, organization: str) -> int:
        return sum(charge.cents for charge in self.charges if charge.organization == organization)

    def _bought(self, buyer: str) -> int:
        return self._cents(buyer) * plan.TOP_UP_CREDITS // plan.TOP_UP_CENTS


class Shop:
    def __init__(
        self,
        seed: int,
        stripe: StandInStripe,
        meter: Stepmeter,
        client: Client,
        is_upgraded: Callable[[], bool],
    ) -> None:
        """Debits and late writes begin once `is_upgraded`, because the last release mishandles both."""
        self.stripe, self._meter, self._client, self._is_upgraded = stripe, meter, client, is_upgraded
        self._accounts: list[Json] = []
        self._late_items: list[StripeCall] = []
        self._chance = random.Random(f"{seed}:payments")
        self._opened: dict[str, asyncio.Task[None]] = {}
        self._faults: Counter[str] = Counter()
        self._lost: set[tuple[str, int]] = set()
        self._is_settling = False
        self.deliveries = 0
        stripe.add_price("price_refill", plan.TOP_UP_CENTS)
        stripe.before, stripe.after = self._fail, self._lose

    def _strikes(self, share: float) -> bool:
        """Chance faults end before the wait for payments, since each retry may come two minutes later."""
        return not self._is_settling and self._chance.random() < share

    def _fail(self, call: StripeCall) -> int | None:
        if call.path.endswith("/finalize"):
            while self._late_items:
                self.stripe.expire_keys()
                self.stripe.land(self._late_items.pop())
        is_late = not self._faults["invoice items that arrived late"] or self._strikes(0.2)
        if call.path == "/v1/invoiceitems" and is_late and self._is_upgraded():
            self._faults["invoice items that arrived late"] += 1
            self._late_items.append(call)
            raise ConnectionError
        if call.method == "POST" and self._strikes(0.05):
            self._faults["writes failed with a 500"] += 1
            return 500
        return None

    def _lose(self, call: StripeCall) -> None:
        """The first write of each kind too, so that a short run has them all."""
        kind = (call.path.split("/")[2], call.path.count("/"))
        if call.method == "POST" and (kind not in self._lost or self._strikes(0.2)):
            self._lost.add(kind)
            self._faults["replies lost"] += 1
            if self._faults["replies lost"] % 2:
                self._faults["times that all keys expired"] += 1
                self.stripe.expire_keys()
            raise ConnectionError

    async def open(self, organization: str) -> None:
        """Returns once an organization that pays as it goes has its bank account and terms."""
        if organization not in self._opened:
            self._accounts.append(
                self.stripe.add_bank_account(f"cus_{organization}", "us_bank_account", outcome="succeed")
            )
            self._opened[organization] = asyncio.create_task(insisting(lambda: self._open(organization)))
        await self._opened[organization]

    async def _open(self, organization: str) -> None:
        name = "postpaid" if organization == "overage" else "prepaid"
        await self._meter.organizations.create(
            organization, plan=name, stripe_customer_id=f"cus_{organization}", exist_ok=True
        )
        if name == "prepaid":
            await self._meter.billing.set_top_up(
                organization, pack="refill", threshold=plan.TOP_UP_THRESHOLD, monthly_cap=1000
            )

    async def run(self) -> None:
        """Closes a period of overage now and then, and sends Stripe's news twice, until it is cancelled."""
        while True:
            await self._close_period()
            for _ in range(8):
                await self._pass_a_day()
                await asyncio.sleep(1)

    async def _pass_a_day(self) -> None:
        """The debits that are under way succeed, and Stripe sends its news."""
        intents = self.stripe.objects("payment_intent")
        self._faults.update("slow bank debits" for each in intents if each["status"] == "processing")
        with self.stripe._lock:
            for account in self._accounts:
                account["outcome"] = "succeed"
            self.stripe.collect()
            for account in self._accounts if self._is_upgraded() else ():
                account["outcome"] = "processing"
        while self.deliveries < 2 * len(self.stripe.events):
            await deliver(self._meter, self._client, self.stripe.events[self.deliveries // 2])
            self.deliveries += 1

    async def _close_period(self) -> None:
        if opening := self._opened.get("overage"):
            await opening
            await insisting(self._meter.quota("overage").reset)

    async def settle(self, ledger: Ledger) -> None:
        """After the last step: has the rest invoiced, and waits for the payments."""
        self._is_settling = True
        await self._close_period()
        with suppress(TimeoutError):
            async with asyncio.timeout(_SECONDS_TO_SETTLE):
                # A top-up that ends can make the next one due, so the sweep after it must find nothing.
                was_open = True
                while True:
                    await self._pass_a_day()
                    await self._meter.sweep(self._client)
                    if not (is_open := ledger.open_payments() > 0) and not was_open:
                        return
                    was_open = is_open
                    await asyncio.sleep(0.5 * is_open)

    def payments(self, ledger: Ledger, billed: list[Billed]) -> Payments:
        kinds = {"invoice": "overage invoice", "payment_intent": "top-up"}
        sources = {each["id"]: each for kind in kinds for each in self.stripe.objects(kind)}
        charges = [
            Charge(
                charge["customer"].removeprefix("cus_"),
                kinds[sources[charge["source"]]["object"]],
                sources[charge["source"]]["metadata"]["stepmeter_payment"],
                charge["amount"],
            )
            for charge in self.stripe.charges
        ]
        overage = sum(max(credits - plan.ALLOWANCE, 0) for credits in ledger.credits_by_period("overage"))
        buyers = self._opened.keys() - {"overage"}
        spent = {buyer: sum(row.credits for row in billed if row.organization == buyer) for buyer in buyers}
        granted = {buyer: credits for buyer, credits in ledger.granted().items() if buyer in buyers}
        return Payments(charges, overage, spent, granted, ledger.open_payments(), self._faults)
