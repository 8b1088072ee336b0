"""One organization, with short ways to move its clock, call and read its balances."""

from datetime import UTC, datetime

from tests.ledger.runs import Run


def noon(month, day, minutes=0):
    return datetime(2027, month, day, 12, minutes, tzinfo=UTC)


def pro(credits=10, **rules):
    """Settings with the plan `pro`, and `basic` with 10 credits and no rules."""
    return {"plans": {"pro": {"credits": credits, **rules}, "basic": {"credits": 10}}}


class Customer:
    def __init__(self, meter, books):
        self.meter, self.books, self.quota = meter, books, meter.quota("acme")

    def at(self, month, day):
        """A minute after noon, which on the 10th is just after the renewal."""
        self.books.set_clock(noon(month, day, 1))
        return self

    async def call(self, times=1, workflow="ticket", **options):
        return await Run(self.meter, workflow).complete(times, **options)

    async def remaining(self):
        return (await self.quota.status()).remaining

    async def balances(self):
        return [(each.source, each.remaining) for each in (await self.quota.status()).balances]

    async def refund(self, workflow="ticket"):
        return await self.meter.usage.refund("acme", workflow_id=workflow, reason="Sorry")

    def paid_by(self):
        statement = (
            "SELECT source, -sum(credits) AS credits FROM stepmeter.entries WHERE kind = 'charge' GROUP BY 1"
        )
        return {row["source"]: row["credits"] for row in self.books.sql(statement)}
