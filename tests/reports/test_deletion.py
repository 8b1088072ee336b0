"""Deleting a customer leaves the business's past as it was."""

from dataclasses import replace
from datetime import date
from decimal import Decimal

import pytest

from stepmeter.db import roll_up
from tests.books import spend
from tests.ledger.runs import Run
from tests.reports.history import call, paid, track
from tests.reports.months import FIVE_DOLLARS, THREE_CREDITS, day, figures

pytestmark = THREE_CREDITS
JANUARY = {"period_start": date(2027, 1, 1), "period_end": date(2027, 1, 31)}


def delete_as_the_last_release_does(books):
    books.sql("DELETE FROM stepmeter.organizations WHERE id = 'acme'")


@pytest.mark.parametrize("is_closed", [True, False], ids=["after the month closed", "before it closed"])
async def test_its_unspent_credits_are_revoked_in_the_present_month(meter, acme, books, is_closed):
    await meter.organizations.create("other")
    await meter.quota("other").grant(2, **FIVE_DOLLARS)
    await acme.grant(10, **FIVE_DOLLARS)
    await acme.grant(4, expires_at=day(2, 5))
    await Run(meter, "ticket-7", user="ann").call(4)
    january = replace(await meter.usage.statement("2027-01"), is_closed=True)
    books.set_clock(day(2, 20))
    if is_closed:
        await meter.usage.statement("2027-01")

    await meter.organizations.delete("acme")

    february = await meter.usage.statement("2027-02")
    assert await meter.usage.statement("2027-01") == january
    assert (figures(february), february.unspent) == ((15, 0, 0, 3, 10, 2), {"usd": 5})
    books.set_clock(day(3, 1))
    assert await meter.usage.statement("2027-02") == replace(february, is_closed=True)
    assert figures(await meter.usage.statement("2027-03")) == (2, 0, 0, 0, 0, 2)
    assert [word for word in ("acme", "'ann'", "ticket-7") if word in books.dump()] == []
    await meter.organizations.create("acme")
    assert figures(await meter.usage.statement("2027-03", "acme")) == (0, 0, 0, 0, 0, 0)
    assert await meter.audit() == []


async def test_books_that_were_never_opened_are_opened_first(meter, acme, books):
    await acme.grant(10, **FIVE_DOLLARS)
    await spend(meter, 5)
    # This is how the migration leaves an organization.
    books.sql("DELETE FROM stepmeter.entries; UPDATE stepmeter.organizations SET books_are_open = false")
    books.set_clock(day(2, 20))

    delete_as_the_last_release_does(books)

    january, february = [await meter.usage.statement(month) for month in ("2027-01", "2027-02")]
    assert (figures(january), january.unspent) == ((8, 0, 0, 0, 0, 8), {"usd": 4})
    assert (figures(february), february.unspent) == ((8, 0, 0, 0, 8, 0), {})


async def test_margins_and_the_provider_report_keep_its_revenue_and_cost(meter, acme, books):
    await acme.upgrade_to_paid(plan="starter")
    books.set_clock(day(1, 25))
    paid(books, 4900, "2027-01-10T08:00", "2027-02-10T08:00", plan="starter")
    paid(books, 1650, "2027-01-20T09:00")
    paid(books, 700, "2027-02-02", currency="eur")
    chat = call("2027-01-12T10:00Z", credits=2, cost="3", source="chat")
    await track(meter, chat, replace(chat, organization_id="other"))
    assert await roll_up.fold(meter._store.database)
    own_key = call(provider_type="CUSTOM", cost="100")
    await track(meter, call(cost="1.25", model="large", source="acme-import"), own_key)
    books.set_clock(day(2, 20))

    async def reports():
        margins = [await meter.usage.margins(**JANUARY), await meter.usage.margins(days=20)]
        providers = await meter.usage.provider_usage("2027-01")
        return [replace(each, organizations=[], features=[]) for each in margins], providers

    before = await reports()
    delete_as_the_last_release_does(books)

    assert await reports() == before
    january = await meter.usage.margins(**JANUARY)
    # The plan was paid for 31 days, of which 21 days and 16 hours are in January.
    revenue = round(Decimal(49) * 65 / 93 + Decimal("16.50"), 4)
    assert (january.totals.revenue, january.totals.cost) == ({"usd": revenue}, Decimal("7.25"))
    assert {each.name: each.cost for each in january.features} == {"chat": 6, None: Decimal("1.25")}
    assert [each.organization_id for each in january.organizations] == ["other"]
    assert "acme" not in books.dump()


@pytest.mark.parametrize(
    "has_invoice", [False, True], ids=["a plan set by hand", "an invoice with no amount"]
)
async def test_unknown_revenue_stays_unknown(meter, acme, books, has_invoice):
    await acme.upgrade_to_paid(plan="starter")
    await Run(meter).call(2)
    if has_invoice:
        paid(books, None, "2027-01-10", "2027-02-10", plan="starter", currency=None)

    await meter.organizations.delete("acme")

    totals = (await meter.usage.margins(**JANUARY)).totals
    assert (totals.calls, totals.unpriced_calls, totals.has_unknown_revenue) == (2, 2, True)
