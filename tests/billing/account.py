"""One Stripe customer and its organization, with short ways to say what happens to them."""

from datetime import UTC, datetime

from stepmeter import UsageRequest
from stepmeter.billing import intake, payloads, replies
from stepmeter.billing.facts import Pointer, StripeEvent
from stepmeter.testing.stripe import invoice_paid_event, subscription_event

SECRET = "whsec_current"
PLANS = {
    "starter": {"stripe_prices": ["price_starter", "starter-yearly"]},
    "growth": {"stripe_prices": ["price_growth"]},
    "business": {"stripe_prices": ["price_business"]},
}
PACKS = {"boost": {"credits": 1000}, "month": {"credits": 500, "expires_after_days": 30}}


def day(month, day, hour=0, year=2027):
    return datetime(year, month, day, hour, tzinfo=UTC)


START = day(1, 10)


def subscribed(price="price_starter", **details):
    return subscription_event(
        price=price, **{"customer": "cus_acme", "anchor": START, "at": START, **details}
    )


def changed(earlier, at, change="updated", **details):
    """The next event of a subscription. What is not given stays as it was."""
    was = earlier["data"]["object"]
    same = {
        "customer": was["customer"],
        "price": was["items"]["data"][0]["price"]["id"],
        "organization_id": was["metadata"].get("organization_id"),
        "legacy": "current_period_start" in was,
    }
    return subscription_event(change, after=earlier, at=at, **same | details)


def paid(start, price="price_starter", **details):
    return invoice_paid_event(
        period_start=start, price=price, **{"customer": "cus_acme", "at": start, **details}
    )


class Account:
    def __init__(self, meter, books, organization="acme"):
        self.meter = meter
        self.books = books
        self.organization = organization
        self.quota = meter.quota(organization)

    async def receive(self, *sent):
        """Applies events as their workflows' activity does, which is quicker than running those."""
        for event in filter(None, map(payloads.read_event, sent)):
            event = StripeEvent.read(event.to_store())
            if isinstance(event.fact, Pointer):
                await replies.ask(self.meter._store, event)
            else:
                await intake.record(self.meter._store, event.fact.object_id, [event])

    async def spend(self, credits):
        request = UsageRequest(
            organization_id=self.organization, provider="openai", model="m", credits=credits
        )
        await self.meter.usage.track_usage(request)

    async def standing(self, at=None):
        """(plan, limit, used, start of the period), after moving the clock to `at`."""
        if at:
            self.books.set_clock(at)
        status = await self.quota.status()
        return status.plan, status.limit, status.used, status.period_start

    async def reasons(self):
        return [event.reason for event in await self.meter.billing.unresolved()]
