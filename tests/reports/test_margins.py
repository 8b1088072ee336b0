"""Cost, revenue and margin, before and after the roll-up has taken the usage rows in."""

from datetime import UTC, date, datetime
from decimal import Decimal

import psycopg
import pytest

from stepmeter import InvalidRequest
from stepmeter.db import analytics_margins, roll_up
from tests.jobs import AskThenWait, Job
from tests.reports.history import call, paid, track
from tests.runner import until

APRIL = {"period_start": date(2027, 4, 1), "period_end": date(2027, 4, 30)}
USAGE_ROW = """
    INSERT INTO stepmeter.usage_rows (created_at, organization_id, period_id, provider, model, model_type,
        provider_type, credential_source, source, calls, unpriced_calls, cost_usd, credits)
    SELECT stepmeter.now(), organization_id, id, 'openai', 'm', 'llm', 'SYSTEM', 'SYSTEM', 'chat', 1, 0, 1, 10
    FROM stepmeter.periods"""


async def fold(meter):
    assert await roll_up.fold(meter._store.database)


async def margins(meter, **options):
    """The report, which folding must not change."""
    live = await meter.usage.margins(**options)
    await fold(meter)
    assert await meter.usage.margins(**options) == live
    return live


def figures(groups):
    return {each.name: (each.credits, each.cost, each.revenue.get("usd"), each.margin) for each in groups}


@pytest.fixture
async def april(meter, books):
    """It is 30 April. "acme" was on starter for 20 days and on growth since; "tiny" is free."""
    books.set_clock("2027-04-01T00:00:00Z")
    await meter.organizations.create("acme", plan="starter")
    await meter.organizations.create("tiny")
    books.set_clock("2027-04-21T00:00:00Z")
    await meter.quota("acme").upgrade_to_paid(plan="growth")
    books.set_clock("2027-04-30T12:00:00Z")
    paid(books, 3000, "2027-04-01", "2027-05-01", plan="starter")
    paid(books, -1000, "2027-04-21", "2027-05-01", plan="starter")
    paid(books, 5000, "2027-04-21", "2027-05-01", plan="growth")
    paid(books, 1000, "2027-04-25T09:00Z")
    triage = {"source": "workflow", "source_id": "Triage"}
    await track(
        meter,
        call("2027-04-02T10:00Z", credits=30, cost="3", source="chat", source_id="one", user_id="ann"),
        call("2027-04-20T23:59Z", credits=10, cost="9", model="large", **triage),
        call("2027-04-22T10:00Z", credits=5, cost="1", model="large", **triage),
        call("2027-04-22T10:00Z", provider_type="CUSTOM", cost="100", **triage),
        call("2027-04-22T10:00Z", provider_type="CUSTOM", cost=None, **triage),
        call("2027-04-03T10:00Z", organization_id="tiny", credits=2, cost="2", source="chat"),
    )


async def test_the_margin_is_told_by_day_plan_model_and_feature(meter, april):
    found = await margins(meter)

    assert (found.totals.calls, found.totals.cost, found.totals.revenue) == (4, 15, {"usd": 80})
    assert found.totals.margin == sum(each.margin for each in found.buckets) == 65
    assert [each.revenue["usd"] for each in found.buckets] == [1] * 20 + [5] * 4 + [15] + [5] * 5
    assert figures(found.plans) == {
        "starter": (40, 12, 20, 8),
        "growth": (5, 1, 60, 59),
        "free": (2, 2, None, -2),
    }
    assert figures(found.features) == {"Triage": (15, 10, 65, 55), "chat": (32, 5, 15, 10)}
    assert figures(found.models) == {"openai:large": (15, 10, 65, 55), "openai:unlisted": (32, 5, 15, 10)}
    assert [(each.organization_id, each.margin) for each in found.organizations] == [
        ("tiny", -2),
        ("acme", 67),
    ]
    last_week = await margins(meter, days=7, interval="week")
    assert [(each.start.day, each.margin) for each in last_week.buckets] == [(19, 20), (26, 25)]
    assert figures(last_week.features) == {None: (0, 0, 45, 45)}


async def test_revenue_is_spread_by_the_second_in_any_time_zone(meter, books):
    [row] = books.sql("SELECT current_database() AS name")
    books.sql(f"ALTER DATABASE {row['name']} SET timezone = 'America/New_York'")
    await meter.organizations.create("acme")
    paid(books, 36500, "2027-01-01T18:00Z", "2028-01-01T18:00Z", plan="growth")
    paid(books, 700, "2027-03-01")
    paid(books, 900, "2027-04-01")

    year = await margins(meter, period_start=date(2027, 1, 1), period_end=date(2028, 1, 2), interval="month")
    march = await margins(meter, period_start=date(2027, 3, 1), days=31)

    by_month = [each.revenue["usd"] for each in year.buckets]
    assert (by_month[:4], by_month[-1], sum(by_month)) == (
        [Decimal("30.25"), 28, 38, 39],
        Decimal("0.75"),
        381,
    )
    assert march.totals.revenue == march.organizations[0].revenue == {"usd": 38}


async def test_what_is_unknown_or_in_another_currency_makes_no_margin(meter, books):
    books.set_clock("2027-04-30T12:00:00Z")
    for name in ("by-hand", "euro", "old-invoice", "unpriced", "yen"):
        await meter.organizations.create(name, plan="business" if name == "by-hand" else "growth")
        await track(meter, call(organization_id=name, model=name, cost=None if name == "unpriced" else "1"))
    for name, amount, currency in [
        *(("euro", 3000, "eur"), ("euro", 50, "usd"), ("yen", 3000, "jpy")),
        *(("old-invoice", None, None), ("unpriced", 3000, "usd")),
    ]:
        paid(books, amount, "2027-04-01", "2027-05-01", plan="growth", payer=name, currency=currency)

    found = await margins(meter)

    assert {o.organization_id: (o.cost, o.revenue, o.has_unknown_revenue) for o in found.organizations} == {
        "by-hand": (1, {}, True),
        "euro": (1, {"eur": 30, "usd": Decimal("0.5")}, False),
        "old-invoice": (1, {}, True),
        "unpriced": (None, {"usd": 30}, False),
        "yen": (1, {"jpy": 3000}, False),
    }
    assert found.totals.revenue == {"eur": 30, "jpy": 3000, "usd": Decimal("30.5")}
    assert (found.totals.cost, found.totals.unpriced_calls, found.totals.has_unknown_revenue) == (4, 1, True)
    everything = [found.totals, *found.buckets, *found.plans, *found.models, *found.organizations]
    assert {each.margin for each in everything} == {None}
    assert not any(each.is_losing for each in found.organizations)


async def test_the_loss_making_and_the_nearly_exhausted_come_first(meter, books):
    books.set_clock("2027-03-10T12:00:00Z")
    await track(meter, call(organization_id="renewed", credits=100))
    books.set_clock("2027-04-30T12:00:00Z")
    for name, credits, cost in [
        *(("fine", 799, "1"), ("low", 800, "0"), ("topped-up", 1000, "2")),
        *(("loss", 1, "11"), ("big-loss", 1, "50")),
    ]:
        await meter.organizations.create(name, plan="starter", name=name.upper() + " Inc")
        paid(books, 1000, "2027-04-01", "2027-05-01", plan="starter", payer=name)
        await track(meter, call(organization_id=name, credits=credits, cost=cost))
    await meter.quota("topped-up").grant(201)

    async def ranked(**options):
        return [each.organization_id for each in (await margins(meter, **options)).organizations]

    assert await ranked() == ["big-loss", "loss", "low", "topped-up", "fine", "renewed"]
    assert await ranked(only="nearly_exhausted") == ["low"]
    assert (
        await ranked(only="losing", offset=1, limit=1)
        == await ranked(search=" loss inc", offset=1)
        == ["loss"]
    )
    assert await ranked(search="%") == []


async def test_the_sweeps_shortlist_changes_no_figure_and_misses_no_new_spender(
    meter, books, runner, monkeypatch
):
    monkeypatch.setattr(analytics_margins, "SHORTLISTED", 4)
    books.set_clock("2027-04-30T12:00:00Z")
    await meter.organizations.create("by-hand", plan="growth")
    await track(meter, *[call(organization_id=f"org-{n}", cost=str(n)) for n in range(1, 8)])
    whole = await meter.usage.margins(limit=2)

    async def first(**options):
        return [
            each.organization_id for each in (await meter.usage.margins(limit=2, **options)).organizations
        ]

    await meter.sweep(runner.client)
    assert await meter.usage.margins(limit=2) == whole and whole.totals.has_unknown_revenue
    await track(meter, call(organization_id="org-1", cost="50"))
    assert await first() == ["org-1", "org-7"]
    assert (await first(search="org-2"), await first(offset=5)) == (["org-2"], ["org-3", "org-2"])

    paid(books, -10_000, "2027-04-30", payer="org-2")
    assert (await first(), await first(days=31)) == (["org-1", "org-7"], ["org-2", "org-1"])
    books.set_clock("2027-04-30T12:30:00Z")
    assert await first() == ["org-2", "org-1"]
    await meter.organizations.delete("org-7")
    assert "org-7" not in books.dump()


async def test_the_roll_up_outlasts_a_new_day_late_usage_forgetting_and_deleting(
    meter, books, april, monkeypatch
):
    monkeypatch.setattr(roll_up, "_SLICE", 2)
    await fold(meter)
    books.set_clock("2027-05-02T12:00:00Z")
    await track(meter, call("2027-04-02T11:00Z", credits=100, cost="0"), call(credits=7, cost="0"))
    await meter.organizations.forget_user("acme", "ann")

    recent, whole = await margins(meter), await margins(meter, **APRIL)
    assert [[each.credits for each in found.organizations] for found in (recent, whole)] == [
        [2, 22],
        [2, 145],
    ]
    assert await meter.audit() == []
    books.sql("UPDATE stepmeter.daily_usage SET credits = credits + 1 WHERE day = '2027-05-02'")
    assert ["2027-05-02 is off" in row["format"] for row in books.sql(roll_up.AUDIT)] == [True]
    books.sql("UPDATE stepmeter.daily_usage SET credits = credits - 1 WHERE day = '2027-05-02'")

    await track(meter, call(credits=1))
    plans = (await meter.usage.margins()).plans
    await meter.organizations.delete("acme")
    assert (await margins(meter)).plans == plans
    assert [word for word in ("acme", "Triage") if word in books.dump()] == []


async def test_a_row_that_commits_after_a_later_one_is_not_skipped(meter, books, stepmeter_env, monkeypatch):
    monkeypatch.setattr(roll_up, "_MAX_POLLS", 2)
    await track(meter, call(credits=1))
    with psycopg.connect(stepmeter_env["STEPMETER_DATABASE_URL"]) as slow:
        slow.execute(USAGE_ROW)
        books.sql(USAGE_ROW)
        assert not await roll_up.fold(meter._store.database)

    assert (await margins(meter)).totals.credits == 21
    assert books.sql("SELECT sum(credits) FROM stepmeter.daily_usage") == [{"sum": 21}]


async def test_an_open_run_counts_once(meter, runner, books):
    await runner.start(AskThenWait, Job())
    await until(lambda: books.counters() == (0, 1))
    pending = await margins(meter)

    books.sql("SELECT stepmeter.commit_run(run_id, NULL, 'none', 10) FROM stepmeter.journal")

    assert (pending.totals.credits, books.counters()) == (1, (1, 0))
    assert (await margins(meter)).features == pending.features
    again = await meter.usage.margins(period_start=pending.period_start, period_end=pending.period_end)
    assert again.buckets == pending.buckets


@pytest.mark.parametrize(
    "wrong", [{"period_start": datetime.now(UTC)}, {"interval": "year"}, {"only": "best"}, {"offset": -1}]
)
async def test_a_wrong_argument_is_named(meter, wrong):
    with pytest.raises(InvalidRequest, match=next(iter(wrong))):
        await meter.usage.margins(**wrong)
