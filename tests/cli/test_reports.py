"""`stepmeter usage margins`, `incidents` and `runs`, and `links revoke`."""

from datetime import date
from decimal import Decimal

import pytest
from pydantic import TypeAdapter

from stepmeter import QuotaExceeded
from stepmeter.stats import Margins
from stepmeter.web import create_app
from tests.jobs import Ask, Job
from tests.reports.history import call, paid, track
from tests.runner import until
from tests.web.serving import BEARER, TOKEN, serving


async def test_margins_name_what_is_unknown_and_who_loses_money(cli, meter, books):
    await track(meter, call("2026-03-01T12:00Z", cost="12.50", source="chat"))
    await track(meter, call("2026-03-02T12:00Z", cost=None, organization_id="other"))
    paid(books, 1000, "2026-03-01")
    span = ("--period-start", "1 Mar 2026", "--days", 2)

    lines = (await cli.text("usage", "margins", *span)).splitlines()

    assert {
        "2026-03-01 1 $12.50 $10.00 -$2.50",
        "Total 2 $12.50 + Unknown $10.00 Unknown",
        "chat 1 $12.50 $5.00 -$7.50",
        "acme free 1 $12.50 $10.00 -$2.50 losing money",
        "other free 1 Unknown $0.00 Unknown",
    } <= set(lines)


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"STEPMETER_API_TOKEN": TOKEN}


async def test_python_the_api_and_the_command_give_the_same_margins(cli, meter, books):
    await track(meter, call("2026-03-01T12:00Z", cost="0.125"), call("2026-03-02T12:00Z", cost=None))
    paid(books, 1000, "2026-03-01", "2026-03-04", plan="starter")
    paid(books, 500, "2026-03-03", currency="jpy")

    found = await meter.usage.margins(period_start=date(2026, 3, 1), days=3)
    printed = await cli.json("usage", "margins", "--period-start", "2026-03-01", "--days", 3)
    async with serving(create_app(meter)) as api:
        served = await api.get("/api/v1/margins?period_start=2026-03-01&days=3", headers=BEARER)

    assert [each.margin for each in found.buckets] == [Decimal("3.2083"), None, None]
    assert [TypeAdapter(Margins).validate_python(each) for each in (printed, served.json())] == [found] * 2


async def test_an_organizations_cost_says_what_it_paid_itself(cli, meter):
    await track(meter, call(cost="0.39"), call(cost="0.21", provider_type="CUSTOM"))

    assert "the organization paid $0.21 itself" in await cli.text("usage", "stats", "acme")


async def test_a_refusal_and_its_run_are_listed(cli, meter, acme, runner, books):
    await meter.quota("acme").set_user_budget(1)
    await runner.fails(QuotaExceeded, Ask, Job(steps=2, payer={"user_id": "ann"}), id=runner.task_queue)
    await until(lambda: books.sql("SELECT FROM stepmeter.incidents"))

    assert f"1 user_budget ann {runner.task_queue}" in await cli.text("usage", "incidents", "acme")
    assert await cli.json("usage", "incidents", "acme", "--user", "bob") == []
    assert " acme 1 1 " in await cli.text("usage", "runs", runner.task_queue)


async def test_links_are_revoked_with_a_reason(cli, meter, acme):
    await cli.text("links", "revoke", "acme", "--reason", "Leaked")

    assert (await meter.quota("acme").history())[0].cause == "Links revoked by the operator: Leaked"
    assert "No organization" in await cli.error("links", "revoke", "nobody")
