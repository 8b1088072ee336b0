"""What a row does to an organization's balance and books."""

import csv

import pytest

from stepmeter import DatabaseUnavailable, InvalidRequest
from stepmeter.db import roll_up
from stepmeter.reports import overview
from stepmeter.transfer import importing
from tests.billing.account import day
from tests.books import spend
from tests.db.locks import locked
from tests.ledger.runs import Run
from tests.transfer.files import HEADER, PLANS, left

pytestmark = pytest.mark.stepmeter(plans=PLANS)
C7 = "c7,pro,2026-12-28,1200,50"


async def test_a_row_leaves_its_balance_until_the_period_ends_also_when_imported_twice(load, meter, books):
    for is_new in (True, False):
        [row] = await load(HEADER, C7)
        assert (row.line, row.is_new, row.remaining, row.note) == (2, is_new, 850, None)
        status = await meter.quota("c7").status()
        assert (status.used, status.remaining, status.period_end) == (1200, 850, day(1, 28))
    assert [each["credits"] for each in books.rows()] == [1200]
    assert len(await meter.quota("c7").history()) == len(await meter.quota("c7").grants()) == 1

    books.set_clock(day(1, 28))
    assert await left(meter) == 2050


async def test_a_later_file_corrects_an_earlier_one_in_both_directions(load, meter, books):
    for used, extra in [(1200, 50), (1900, 500), (300, 20), (0, 0), (7, 60)]:
        await load(HEADER, f"c7,pro,2026-12-28,{used},{extra}")
        status = await meter.quota("c7").status()
        assert (status.used, status.extra_remaining, status.refunded) == (used, extra, 0)
        assert sum(each["credits"] for each in books.rows()) == used
        assert await meter.audit() == []


@pytest.mark.parametrize("used", [1500, 400, 0])
async def test_a_file_sets_the_figures_after_live_use_too(load, meter, used):
    await load(HEADER, C7)
    await spend(meter, 500, "c7")
    pending = Run(meter, organization="c7")
    await pending.call(credits=320)  # 300 of the allowance, and 20 of the extra credits.

    [row] = await load(HEADER, f"c7,pro,2026-12-28,{used},40")
    assert row.note == "Its used credits were lowered from 2,000. Its extra credits were raised by 10."
    await pending.commit()
    await spend(meter, 10, "c7")
    assert await left(meter) == 2000 - used + 40 - 10


async def test_a_refund_after_a_lower_import_never_gives_more_than_the_limit(load, meter):
    await load(HEADER, "c7,pro,2026-12-28,0,50")
    await Run(meter, organization="c7").complete(credits=2020)
    await load(HEADER, "c7,pro,2026-12-28,100,10")
    await meter.usage.refund("c7", workflow_id="ticket", reason="It failed")
    status = await meter.quota("c7").status()
    assert (status.used, status.remaining) == (0, 2000 + 10 + 20)


async def test_a_column_that_is_left_out_changes_nothing_and_an_empty_figure_is_zero(load, meter):
    await load(f"{HEADER},credit_limit,name", f"{C7},8000,Seven")
    await load("id,plan", "c7,pro")
    assert await left(meter) == 6850
    await load("id,plan,period_start", "c7,pro,2027-01-03")
    assert await left(meter) == 6850
    await load(f"{HEADER},credit_limit,name", "c7,pro,,,,,")
    status = await meter.quota("c7").status()
    assert (status.remaining, status.period_end) == (2000, day(2, 3))
    assert (await meter.organizations.get("c7")).name == "Seven"


async def test_a_corrected_start_does_not_count_the_use_twice(load, books):
    await load(HEADER, C7)
    await load(HEADER, "c7,pro,2026-12-29,1200,50")
    assert [each["credits"] for each in books.rows()] == [1200]


@pytest.mark.parametrize(("used", "reported"), [(1200, 1240), (250, 340)])
async def test_calls_from_before_the_first_import_are_reported_once(load, meter, books, used, reported):
    """40 credits are from before the imported period. 300 are within it, in two free periods."""
    for moment, credits in [(day(12, 5, year=2026), 40), (day(12, 30, year=2026), 200), (day(1, 6), 70)]:
        books.set_clock(moment)
        await spend(meter, credits, "c7")
    pending = Run(meter, organization="c7")
    await pending.call(credits=30)

    await load(HEADER, "c7,pro,2026-12-28,900,0")
    await load(HEADER, f"c7,pro,2026-12-28,{used},0")
    await pending.commit()

    assert (await meter.usage.stats_by_period("c7", days=60)).totals.credits == reported
    lines = "".join([chunk async for chunk in meter.usage.export_csv("c7", days=60)]).splitlines()
    assert sum(int(row["credits"]) for row in csv.DictReader(lines)) == reported
    assert sum((await meter.usage.statement("2027-01")).used_by_source.values()) == 100
    assert await left(meter) == 2000 - used
    for span, credits in {"period": used, "90d": reported}.items():
        assert (await overview.overview(meter._store, "c7", span)).totals.credits == credits


async def test_a_note_names_the_id_that_a_spreadsheet_may_have_changed(load, meter):
    await load("id,plan", "007,pro", "true,pro", "12,pro", "Acme,pro", "acme,pro")
    rows = await load("id,plan", "7,pro", "TRUE,pro", "12.0,pro", "acme,pro", "120,pro", dry_run=True)
    assert [row.note and row.note.split('"')[1] for row in rows] == ["007", "true", "12", None, None]


async def test_an_imported_trial_that_is_reset_lasts_a_month_from_then(load, meter, books):
    await load("id,plan,period_start,period_end", "c7,trial,2026-12-20,2027-01-03")
    assert (await meter.quota("c7").reset()).period_end.date() == day(2, 10).date()


async def test_use_of_a_period_that_has_ended_neither_counts_nor_rolls_over(load, meter, books):
    [row] = await load(HEADER, "c7,growth,2026-10-28,1200,50")
    assert (row.remaining, row.period_end) == (5050, day(1, 28))
    assert "belong to another period" in row.note
    await spend(meter, 1000, "c7")
    books.set_clock(day(1, 28))
    assert await left(meter) == 4000 + 5000 + 50


async def test_what_rolled_over_before_an_import_gives_way_to_its_figures(load, meter, books):
    await meter.organizations.create("c7", plan="growth")
    books.set_clock(day(2, 15))
    assert await left(meter) == 10_000
    await load("id,plan,used", "c7,growth,3000")
    assert await left(meter) == 2000
    books.set_clock(day(3, 15))
    assert await left(meter) == 7000


@pytest.mark.stepmeter(alerts={"workflow": "Notify", "task_queue": "alerts"})
async def test_use_beyond_the_limit_takes_from_no_grant_and_alerts_nobody(load, meter, books):
    await load(HEADER, "c7,pro,2026-12-28,2600,50", "c8,pro,2026-12-28,1700,0")
    await spend(meter, 1, "c7")
    await spend(meter, 1, "c8")
    assert (await left(meter), books.sql("SELECT * FROM stepmeter.alerts")) == (49, [])
    await spend(meter, 299, "c8")
    assert books.sql("SELECT threshold FROM stepmeter.alerts") == [{"threshold": 100}]


async def test_imported_use_is_in_no_margin_provider_report_or_statement(load, meter, books):
    await load(HEADER, C7)
    await spend(meter, 3, "c7")
    await roll_up.fold(meter._store.database)
    assert books.sql("SELECT sum(credits) FROM stepmeter.daily_usage") == [{"sum": 3}]
    assert (await meter.usage.provider_usage("2026-12")).totals.calls == 0
    statement = await meter.usage.statement("2027-01")
    assert (statement.used_by_source, statement.added, statement.closing) == ({"allowance": 3}, 50, 50)
    entries = await meter.quota("c7").entries()
    assert [each.credits for each in entries if each.kind == "import"] == [-1200]
    await meter.organizations.delete("c7")
    assert books.sql("SELECT sum(credits) FROM stepmeter.deleted_usage") == [{"sum": 3}]


async def test_a_dry_run_shows_each_balance_and_changes_nothing(load, books):
    await load(HEADER, "c6,pro,2026-12-28,5,5")
    before = books.dump()
    tried = await load(HEADER, "c6,starter,2027-01-02,1,0", C7, dry_run=True)
    assert ([each.remaining for each in tried], books.dump()) == ([999, 850], before)
    assert await load(HEADER, "c6,starter,2027-01-02,1,0", C7) == tried


async def test_a_customer_of_another_organization_is_a_bad_row(load, meter, books):
    await meter.organizations.create("acme", stripe_customer_id="cus_1")
    before = books.dump()
    with pytest.raises(
        InvalidRequest, match=r'Line 3: The Stripe customer "cus_1" already pays for .*"acme"'
    ):
        await load("id,plan,stripe_customer_id", "a,pro,cus_2", "b,pro,cus_1")
    assert books.dump() == before


async def test_a_time_may_have_an_offset_that_postgresql_does_not_know(load):
    lots = '"[{""credits"": 7, ""expires_at"": ""2027-03-01T23:00:00+23:00""}]"'

    [done] = await load("id,plan,period_start,used,rolled_over", f"a,starter,2027-01-02T23:00+23:00,0,{lots}")

    assert (done.period_end, done.remaining) == (day(2, 2), 1007)


async def test_a_refill_with_too_long_a_name_is_a_bad_row(load, books):
    name = "day " + "".join(map(chr, range(0x4E00, 0x5500)))
    lots = f'"[{{""credits"": 1, ""refill"": ""{name}"", ""expires_at"": ""2027-01-11T00:00:00Z""}}]"'
    before = books.dump()

    with pytest.raises(InvalidRequest, match="Line 3: `refills_used`"):
        await load("id,plan,used,refills_used", "a,builder,0,", f"b,builder,0,{lots}")

    assert books.dump() == before


async def test_a_dry_run_that_skips_a_row_says_that_nothing_was_changed(load, books):
    books.sql("ALTER TABLE stepmeter.organizations ADD CONSTRAINT odd CHECK (id <> 'b')")

    with pytest.raises(DatabaseUnavailable, match=r"Line 3 .*\nThis was a dry run, so nothing was changed"):
        await load("id,plan", "a,pro", "b,pro", dry_run=True)


@pytest.mark.stepmeter(database_timeout_seconds=1)
@pytest.mark.parametrize(
    ("most_skipped", "message", "new"),
    [
        (
            10,
            r"Line 2 was skipped\. PostgreSQL rejects it .*odd.*\nLine 5 .* a lock .*\nAll other rows",
            ["c0"],
        ),
        (1, r"Line 2 was skipped.*\nThe import stopped at line 4\..*\nThe other rows", ["c0", "c2", "c4"]),
    ],
)
async def test_an_import_goes_on_past_a_rejected_or_locked_row_and_can_be_repeated(
    load, meter, books, stepmeter_env, monkeypatch, most_skipped, message, new
):
    monkeypatch.setattr(importing, "BATCH", 2)
    monkeypatch.setattr(importing, "MAX_SKIPPED", most_skipped)
    await meter.organizations.create("c3")
    books.sql("ALTER TABLE stepmeter.organizations ADD CONSTRAINT odd CHECK (id <> 'c0')")
    rows, progress = [f"c{n},pro,2026-12-28,1200,50" for n in range(5)], []
    with locked(stepmeter_env, "c3"), pytest.raises(DatabaseUnavailable, match=message):
        await load(HEADER, *rows)

    books.sql("ALTER TABLE stepmeter.organizations DROP CONSTRAINT odd")
    done = await load(HEADER, *rows, on_progress=lambda *counts: progress.append(counts))
    assert ([each.id for each in done if each.is_new], [each.remaining for each in done]) == (new, [850] * 5)
    assert progress == [(2, 5), (4, 5), (5, 5)]


@pytest.mark.parametrize("heading", ["remaining", "Credits remaining", "Balance", "Credits left"])
async def test_a_file_that_says_only_what_is_left_is_refused(load, meter, heading):
    with pytest.raises(InvalidRequest, match="a balance is imported from `used`"):
        await load(f"id,plan,{heading}", "c7,pro,10")
    assert await meter.organizations.list() == []


async def test_a_note_says_where_the_file_expects_another_balance_or_has_counted_more(load):
    rows = await load(
        "id,plan,used,remaining", "a,pro,1200,800", "b,pro,1200,850", "c,endless,5,unlimited", "d,endless,5,9"
    )
    assert [row.note for row in rows] == [
        None,
        "It has 800 credits left, but the file expects 850.",
        None,
        "It has unlimited credits left, but the file expects 9.",
    ]

    [row] = await load("id,plan,used", "a,pro,1300")
    assert row.note == "Its used credits were raised from 1,200."
