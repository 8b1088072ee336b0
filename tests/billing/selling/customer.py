"""An organization with a card, and short ways to let time and payments happen to it."""

from stepmeter.accounts import payments
from stepmeter.billing.selling import collection
from tests.billing.account import Account, changed, day, paid, subscribed


class Customer(Account):
    def __init__(self, meter, books, stripe, organization="acme", **card):
        super().__init__(meter, books, organization)
        self.stripe = stripe
        self.id = f"cus_{organization}"
        self.card = stripe.add_card(self.id, **card)
        self.subscription = subscribed(customer=self.id)

    async def hear(self, *events):
        self.stripe.happen(*events)
        await self.receive(*events)

    def wait_until(self, moment):
        self.books.set_clock(moment)
        self.stripe.now = int(moment.timestamp())

    async def change(self, at, change="updated", **details):
        self.wait_until(at)
        self.subscription = changed(self.subscription, at, change, **details)
        await self.hear(self.subscription)

    async def renew(self, month):
        await self.change(day(month, 10, 1), period_start=day(month, 10), period_end=day(month + 1, 10))
        price = self.subscription["data"]["object"]["items"]["data"][0]["price"]["id"]
        await self.hear(paid(day(month, 10), price, customer=self.id))

    async def agree(self, **terms):
        usual = {"pack": "boost", "threshold": 100, "monthly_cap": 2}
        return await self.meter.billing.set_top_up(self.organization, **usual | terms)

    def open_keys(self):
        statement = (
            "SELECT key::text FROM stepmeter.payments WHERE check_at IS NOT NULL AND organization_id = %s"
        )
        return [row["key"] for row in self.books.sql(statement, self.organization)]

    async def collect(self, meter=None):
        """Does what the sweep and the payments' workflows do, which is quicker than running those."""
        store = (meter or self.meter)._store
        await payments.record_due(store)
        for key in self.open_keys():
            await collection.prepare(store, key)
            await collection.confirm(store, key)

    async def states(self):
        return [each.state for each in await self.meter.billing.payments(self.organization)][::-1]

    def charged(self):
        """By the stand-in's books, in cents."""
        return [each["amount"] for each in self.stripe.charges if each["customer"] == self.id]
