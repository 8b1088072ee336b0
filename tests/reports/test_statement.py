"""The monthly statement. The plan has 3 credits, and starts on 10 January 2027."""

from dataclasses import replace
from datetime import date
from decimal import Decimal

import psycopg
import pytest

from stepmeter import InvalidRequest, OrganizationNotFound
from stepmeter.db import months
from tests.books import spend
from tests.ledger.runs import Run
from tests.reports.months import FIVE_DOLLARS, THREE_CREDITS, day, figures, read_csv, rows_read

pytestmark = THREE_CREDITS


@pytest.mark.parametrize("payer", ["acme", None])
async def test_january_and_february_as_worked_by_hand(meter, acme, books, payer):
    await acme.grant(10, **FIVE_DOLLARS)
    await acme.grant(4, expires_at=day(2, 5))
    await Run(meter).complete(4)
    while_open = await meter.usage.statement("2027-01", payer)
    books.set_clock(day(2, 20))
    await Run(meter).complete(5)

    january, february = [await meter.usage.statement(month, payer) for month in ("2027-01", "2027-02")]

    assert (figures(january), january.unspent) == ((0, 14, 1, 0, 0, 13), {"usd": 5})
    assert (figures(february), february.unspent) == ((13, 0, 2, 3, 0, 8), {"usd": 4})
    assert january.used_by_source == {"allowance": 3, "grant": 1}
    assert february.used_by_source == {"allowance": 3, "grant": 2}
    assert (while_open.is_closed, february.is_closed) == (False, False)
    assert january == replace(while_open, is_closed=True)

    books.set_clock(day(6, 1))
    assert await meter.usage.statement("2027-02", payer) == replace(february, is_closed=True)
    for idle_month in ("2027-04", "2027-06"):
        idle = await meter.usage.statement(idle_month, payer)
        assert (figures(idle), idle.unspent, idle.used_by_source) == ((8, 0, 0, 0, 0, 8), {"usd": 4}, {})
    assert await meter.audit() == []


async def test_what_comes_late_is_booked_in_the_present_month(meter, acme, books):
    await acme.grant(10, expires_at=day(1, 31), **FIVE_DOLLARS)
    refunded, still_open, slow = Run(meter, "refunded"), Run(meter, "open"), Run(meter, "slow")
    await refunded.complete(2)
    await still_open.call(3)
    in_flight = await slow.admit()
    books.set_clock(day(2, 1))
    january = await meter.usage.statement("2027-01")
    assert (figures(january), january.unspent, january.is_closed) == ((0, 10, 2, 8, 0, 0), {}, True)

    await still_open.commit()
    await slow.track(in_flight)
    await meter.usage.refund("acme", workflow_id="refunded")

    february = await meter.usage.statement("2027-02")
    assert await meter.usage.statement("2027-01") == january
    assert figures(february) == (0, 0, 1, -1, 0, 0)
    assert february.used_by_source == {"allowance": -2, "grant": 1}
    assert await meter.audit() == []


async def test_only_unspent_credits_are_revoked_and_restored_ones_are_taken_off(meter, acme, books):
    grant = await acme.grant(10, **FIVE_DOLLARS)
    await spend(meter, 7)
    books.sql("UPDATE stepmeter.grants SET revoked = 10 WHERE id = %s", grant.id)  # As a dispute does.
    assert figures(await meter.usage.statement("2027-01")) == (0, 10, 4, 0, 6, 0)

    books.sql("UPDATE stepmeter.grants SET revoked = 5 WHERE id = %s", grant.id)
    january = await meter.usage.statement("2027-01")
    assert (figures(january), january.unspent) == ((0, 10, 4, 0, 5, 1), {"usd": Decimal("0.50")})


async def test_unspent_money_is_kept_apart_by_currency_and_by_organization(meter, acme, books):
    await meter.organizations.create("tokyo")
    await acme.grant(3, amount=Decimal(1), currency="usd")
    await meter.quota("tokyo").grant(10, amount=Decimal(900), currency="jpy")
    await spend(meter, 4)
    books.set_clock(day(2, 1))

    async def unspent(payer):
        return (await meter.usage.statement("2027-02", payer)).unspent

    assert await unspent(None) == {"jpy": 900, "usd": Decimal("0.67")}
    assert await unspent("tokyo") == {"jpy": 900}
    await spend(meter, 2)
    assert (await unspent("acme"), await unspent(None)) == ({}, {"jpy": 900})


async def test_a_month_stays_open_while_a_charge_may_still_be_on_its_way(
    meter, acme, books, stepmeter_env, monkeypatch
):
    monkeypatch.setattr(months, "_MAX_POLLS", 1)
    with psycopg.connect(stepmeter_env["STEPMETER_DATABASE_URL"]) as slow:
        slow.execute("SELECT FROM stepmeter.organizations FOR NO KEY UPDATE")
        books.set_clock(day(2, 1))
        assert not (await meter.usage.statement("2027-01")).is_closed
        slow.execute(
            "INSERT INTO stepmeter.grants (organization_id, credits, created_at) VALUES ('acme', 7, %s)",
            [day(1, 31)],
        )

    january = await meter.usage.statement("2027-01")
    assert (january.added, january.is_closed) == (7, True)


async def test_the_sweep_closes_a_month_and_the_audit_checks_it(meter, acme, books, metered_client):
    await acme.grant(10)
    books.set_clock(day(3, 1))
    await meter.sweep(metered_client)
    assert books.sql("SELECT open_month FROM stepmeter.books") == [{"open_month": date(2027, 3, 1)}]

    books.sql("UPDATE stepmeter.month_totals SET credits = 11 WHERE organization_id = 'acme'")
    [found] = await meter.audit()
    assert "the statement of 2027-01 is off by 1 credits" in found.problem


async def test_a_month_that_has_no_statement_is_refused_with_the_reason(meter, acme):
    for month in (
        "2027-1",
        "2027-13",
        "January",
        "2027-01-01",
        "2027-01\n",
        "",
        "0000-01",
        None,
        date(2027, 1, 1),
    ):
        with pytest.raises(InvalidRequest, match='a year and a month, such as "2027-01"'):
            await meter.usage.statement(month)
    with pytest.raises(InvalidRequest, match=r"2027-02 has not begun.* 2027-01"):
        await meter.usage.statement("2027-02")
    with pytest.raises(InvalidRequest, match="Statements begin with 2027-01"):
        await meter.usage.statement("2026-12")
    with pytest.raises(OrganizationNotFound):
        await meter.usage.statement("2027-01", "acne")


async def test_the_csv_has_a_line_for_each_figure(meter, acme):
    await acme.grant(10, **FIVE_DOLLARS)
    await spend(meter, 4)

    lines = await read_csv(meter.usage.export_statement_csv("2027-01", "acme"))

    assert {(line["month"], line["organization_id"]) for line in lines} == {("2027-01", "acme")}
    assert [" ".join(filter(None, list(line.values())[2:6])) for line in lines] == [
        *("opening grant 0", "added grant 10", "used grant 1", "expired grant 0", "revoked grant 0"),
        *(
            "closing grant 9",
            "used_by_source allowance 3",
            "used_by_source grant 1",
            "unspent grant usd 4.50",
        ),
    ]


@pytest.mark.parametrize("payer", ["acme", None])
async def test_a_statement_reads_no_more_rows_after_ten_times_the_history(meter, acme, books, payer):
    async def rows_for_a_month_after(first, last):
        """Each month of the history has 50 grants, and the present one has one."""
        books.sql(
            "INSERT INTO stepmeter.grants (organization_id, credits, amount, currency, created_at)"
            " SELECT 'acme', 1, 100, 'usd', timestamptz '2027-01-15Z' + make_interval(months => n)"
            " FROM generate_series(%s::integer, %s::integer - 1) n, generate_series(1, 50)",
            *(first, last),
        )
        month = date(2027 + last // 12, last % 12 + 1, 1)
        books.set_clock(f"{month}T12:00Z")
        await acme.grant(1)
        assert (await meter.usage.statement(f"{month:%Y-%m}", payer)).unspent == {"usd": 50 * last}
        books.sql("ANALYZE stepmeter.entries, stepmeter.grants, stepmeter.month_totals")
        return await rows_read(meter, lambda connection: months.lines(connection, month, payer))

    short, long = await rows_for_a_month_after(0, 2), await rows_for_a_month_after(2, 20)

    assert 0 < long < short + 10 < 60
