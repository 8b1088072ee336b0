"""The cases of an organization's page that need no browser."""

import re

import pytest

from stepmeter.reports.overview import overview
from stepmeter.web import customer_link
from tests.jobs import Ask, Job
from tests.reports.history import call, track
from tests.web.pages import words
from tests.web.serving import BEARER


async def test_the_chart_and_the_breakdowns_add_up_when_they_are_cut_short(meter):
    await track(meter, *[call(credits=n, source=f"feature-{n}") for n in range(1, 11)])

    usage = await overview(meter._store, "acme", "7d")

    assert [share.credits for share in usage.features.largest] == [10, 9, 8, 7, 6, 5]
    assert (usage.features.rest.credits, usage.features.rest.calls) == (10, 4)
    assert [sum(series.credits) for series in usage.series] == [10, 9, 8, 7, 21]


async def test_this_period_equals_the_balance_around_a_late_invoice(meter, visitor, books):
    books.set_clock("2027-01-10T12:00:00Z")
    await meter.organizations.create("acme", plan="starter")
    books.sql("UPDATE stepmeter.organizations SET paid_through = anchor + interval '1 month'")
    books.set_clock("2027-02-13T12:00:00Z")
    await track(meter, call(credits=7))
    unpaid = await overview(meter._store, "acme", "period")
    assert "Renews On payment due 10 Feb 2027" in await words(visitor)

    books.sql("UPDATE stepmeter.organizations SET paid_through = anchor + interval '2 months'")
    await track(meter, call(credits=2))
    paid = await overview(meter._store, "acme", "period")

    assert [(each.totals.credits, each.status.used) for each in (unpaid, paid)] == [(7, 7), (2, 2)]


async def test_the_balance_names_a_spent_trial_and_an_unlimited_plan(meter, visitor):
    await meter.organizations.create("acme", plan="trial")
    await track(meter, call(credits=52))
    trial, ranked = await words(visitor), await words(visitor, "/")
    customers = await words(visitor, customer_link(meter, "acme"))
    await meter.quota("acme").upgrade_to_paid(-1)

    assert "Credits left 0 Out of credits 104%" in trial
    for page in (trial, ranked, customers):
        assert re.findall(r"renews \w+|period ends", page.lower()) == ["renews never"]
    assert "Credits left Unlimited" in await words(visitor)
    assert "0 of unlimited" in await words(visitor, "/")
    assert "No organization has the id" in await words(visitor, "/organizations/nobody", 404)
    assert "not a span of time" in await words(visitor, "/organizations/acme?span=ever", 422)


@pytest.mark.stepmeter(self_hosted=True)
async def test_a_self_hosted_installation_shows_usage_and_no_allowance(meter, visitor, runner):
    await runner.run(Ask, Job(steps=2), id="acmes-run")
    await runner.run(Ask, Job("other"), id="others-run")

    page, runs = await words(visitor), await words(visitor, "/runs?organization_id=acme")

    assert "sets no limit" in page and "Calls 2" in page and "Allowance" not in page
    assert "acme Completed 2" in runs and "others-run" not in runs
    assert "self-hosted" in await words(visitor, "/")


async def test_the_history_and_the_grants_are_paged(meter, visitor):
    await meter.organizations.create("acme")
    for credits in range(1, 12):
        await meter.quota("acme").grant(credits)

    newest = await visitor.get("/organizations/acme", headers=BEARER)
    grants, older = [
        await words(visitor, link.replace("&amp;", "&"))
        for link in re.findall(r'href="([^"]*)" rel="next"', newest.text)
    ]

    assert re.findall(r">\+(\d+)<", newest.text) == [str(n) for n in range(11, 1, -1)]
    assert re.findall(r"\+\d+|Created|Older", older) == ["+1", "Created"]
    assert re.findall(r"(\d+) \1 Never", grants) == ["1"]
