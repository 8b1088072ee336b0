"""What `stats_by_period` counts, and where in time it puts it."""

from datetime import UTC, date, datetime, timedelta, timezone
from decimal import Decimal

import pytest

from stepmeter import InvalidRequest, OrganizationNotFound, Usage
from stepmeter.reports import date_ranges, statistics
from tests.jobs import AskThenWait, Job
from tests.reports.history import call, track
from tests.runner import until

NOW = datetime(2027, 3, 10, 12, tzinfo=UTC)


def utc(*parts):
    return datetime(*parts, tzinfo=UTC)


@pytest.fixture
def in_march(books):
    books.set_clock(NOW)


async def test_days_are_utc_days_and_the_default_is_thirty(meter, books, in_march):
    [row] = books.sql("SELECT current_database() AS name")
    books.sql(f"ALTER DATABASE {row['name']} SET timezone = 'Pacific/Auckland'")
    await track(
        meter,
        call("2027-02-08T23:59:59Z", credits=1000),
        call("2027-02-09T00:00:00Z", credits=1),
        call("2027-03-09T23:59:59Z", credits=2),
        call("2027-03-09T19:00:00-05:00", credits=4),
        call("2027-03-10T01:00:00Z", credits=1000, organization_id="other"),
    )

    stats = await meter.usage.stats_by_period("acme")

    assert (stats.period_start, stats.period_end) == (utc(2027, 2, 9), utc(2027, 3, 11))
    assert [bucket.start for bucket in stats.buckets] == [date(2027, 2, 9) + timedelta(n) for n in range(30)]
    assert [bucket.totals.credits for bucket in stats.buckets] == [1, *[0] * 27, 2, 4]
    assert stats.totals.credits == 7


async def test_groups_keep_models_payers_and_sources_apart(meter):
    await track(
        meter,
        *[call(user_id=user, usage=Usage(100, 20, 30, 5, 7)) for user in ("ann", "ann", "bob")],
        call(provider_type="CUSTOM"),
        *[call(**{name: "x"}) for name in ("provider", "model", "model_type", "source", "source_id")],
    )

    stats = await meter.usage.stats_by_period("acme", days=2)
    by_user = await meter.usage.stats_by_period("acme", days=2, by_user=True)

    assert vars(stats.groups[0]) == {
        "provider": "openai",
        "model": "unlisted",
        "model_type": "llm",
        "provider_type": "SYSTEM",
        "source": "other",
        "source_id": None,
        "user_id": None,
        "team": None,
        "calls": 3,
        "credits": 3,
        "input_tokens": 300,
        "output_tokens": 60,
        "total_tokens": 360,
        "cache_read_tokens": 90,
        "cache_write_tokens": 15,
        "reasoning_tokens": 21,
        "cost": Decimal("0.03"),
        "unpriced_calls": 0,
        "estimated_calls": 0,
    }
    assert [group.credits for group in stats.groups] == [3, 1, 1, 1, 1, 1, 0]
    assert [group for bucket in stats.buckets for group in bucket.groups] == stats.groups
    assert (stats.totals.calls, stats.totals.credits, stats.totals.cost) == (9, 8, Decimal("0.09"))
    assert {g.user_id: g.calls for g in by_user.groups if g.user_id} == {"ann": 2, "bob": 1}
    assert by_user.totals == stats.totals


async def test_weeks_start_on_monday_and_months_on_the_first(meter, in_march):
    days = ["2026-12-31", "2027-01-03", "2027-01-04", "2027-03-01"]
    await track(meter, *[call(f"{day}T12:00:00Z") for day in days])

    async def calls(interval):
        stats = await meter.usage.stats_by_period("acme", period_start=date(2026, 12, 31), interval=interval)
        return {str(bucket.start): bucket.totals.calls for bucket in stats.buckets}

    assert await calls("month") == {"2026-12-01": 1, "2027-01-01": 2, "2027-02-01": 0, "2027-03-01": 1}
    weeks = await calls("week")
    assert {day: n for day, n in weeks.items() if n} == {"2026-12-28": 2, "2027-01-04": 1, "2027-03-01": 1}
    assert len(weeks) == 11


async def test_unknown_cost_is_none_and_no_calls_cost_nothing(meter, in_march):
    unknown = {"cost": None, "usage": Usage()}
    await track(meter, call("2027-03-08T01:00Z", **unknown), call(**unknown), call(cost="0.25"))

    stats = await meter.usage.stats_by_period("acme", days=3)

    assert [(b.totals.cost, b.totals.unpriced_calls, b.totals.total_tokens) for b in stats.buckets] == [
        (None, 1, None),
        (0, 0, 0),
        (Decimal("0.25"), 1, 120),
    ]
    assert (stats.totals.cost, stats.totals.unpriced_calls) == (Decimal("0.25"), 2)


async def test_statistics_agree_with_the_balance_before_and_after_the_commit(meter, runner, books):
    await track(meter, call(credits=10))
    run = await runner.start(AskThenWait, Job(steps=3))
    await until(lambda: books.counters() == (10, 3))
    status = await meter.quota("acme").status()

    before = await meter.usage.stats_by_period("acme", period_start=status.period_start)
    await run.signal(AskThenWait.finish)
    await run.result()
    after = await meter.usage.stats_by_period("acme", period_start=status.period_start)

    assert books.counters() == (13, 0)
    assert before.totals.credits == status.used == 13
    assert (after.totals, after.groups) == (before.totals, before.groups)


async def test_statistics_read_no_other_organizations_rows(meter, books):
    await track(meter, call(), call(organization_id="other"))
    books.sql(
        "INSERT INTO stepmeter.usage_rows (created_at, organization_id, period_id, provider, model,"
        " model_type, provider_type, credential_source, source, calls, unpriced_calls, credits)"
        " SELECT created_at, organization_id, period_id, 'p', 'm', 'llm', 'SYSTEM', 'SYSTEM', 's', 1, 1, 0"
        " FROM stepmeter.usage_rows, generate_series(1, 5000) WHERE organization_id = 'other'"
    )
    books.sql("ANALYZE stepmeter.usage_rows")
    rows_read = (
        "SELECT seq_tup_read + idx_tup_fetch FROM pg_stat_xact_user_tables WHERE relname = 'usage_rows'"
    )

    async with meter._store.organization("acme") as (connection, _):
        before = (await connection.exec_driver_sql(rows_read)).scalar()
        selection = await statistics.select(connection, "acme", None, None, None)
        stats = await statistics.stats(connection, selection, "day", True)
        after = (await connection.exec_driver_sql(rows_read)).scalar()

    assert stats.totals.calls == 1
    assert 1 <= after - before < 10


async def test_requests_that_cannot_be_answered_say_why(meter, monkeypatch):
    await track(meter, call(source="a"), call(source="b"))

    with pytest.raises(OrganizationNotFound):
        await meter.usage.stats_by_period("nobody")
    with pytest.raises(InvalidRequest, match="`interval`"):
        await meter.usage.stats_by_period("acme", interval="hour")
    monkeypatch.setattr(statistics, "MAX_GROUPS", 1)
    with pytest.raises(InvalidRequest, match="export the usage as CSV"):
        await meter.usage.stats_by_period("acme")


@pytest.mark.parametrize(
    ("days", "start", "end", "expected"),
    [
        (1, None, None, (utc(2027, 3, 10), utc(2027, 3, 11))),
        (None, date(2027, 1, 5), date(2027, 1, 5), (utc(2027, 1, 5), utc(2027, 1, 6))),
        (2, date(2027, 1, 5), None, (utc(2027, 1, 5), utc(2027, 1, 7))),
        (2, None, date(2027, 1, 5), (utc(2027, 1, 4), utc(2027, 1, 6))),
        (None, None, date(2027, 1, 30), (utc(2027, 1, 1), utc(2027, 1, 31))),
        (
            None,
            datetime(2027, 1, 5, 1, tzinfo=timezone(timedelta(hours=2))),
            utc(2027, 1, 6, 7),
            (utc(2027, 1, 4, 23), utc(2027, 1, 6, 7)),
        ),
    ],
)
def test_an_end_date_is_included_and_an_end_time_is_not(days, start, end, expected):
    assert date_ranges.resolve(NOW, days, start, end) == expected


@pytest.mark.parametrize(
    ("days", "start", "end", "cause"),
    [
        (0, None, None, "`days`"),
        (True, None, None, "`days`"),
        (10**12, None, None, "`days`"),
        (1, date(2027, 1, 1), date(2027, 1, 1), "at most two"),
        (None, date(2027, 1, 2), date(2027, 1, 1), "must come before"),
        (None, date(2027, 3, 11), None, "must come before"),
        (None, NOW.replace(tzinfo=None), None, "time zone"),
        (None, "2027-01-01", None, "not str"),
        (None, None, date.max, "between the years"),
        (None, date(1970, 1, 1), date(9000, 1, 1), "days apart"),
    ],
)
def test_a_span_that_makes_no_sense_is_refused(days, start, end, cause):
    with pytest.raises(InvalidRequest, match=cause):
        date_ranges.resolve(NOW, days, start, end)
