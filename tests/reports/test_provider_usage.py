"""The report that a provider's invoice is checked against."""

import time
from dataclasses import replace
from datetime import date
from decimal import Decimal

import pytest

from stepmeter import InvalidRequest, StepmeterError, Usage
from stepmeter.db import provider_usage, steps, upkeep
from stepmeter.ledger.attempt import Attempt, Caller, Stopped
from stepmeter.ledger.step import Answer
from stepmeter.providers.target import Measurement
from tests.ledger.runs import Run
from tests.ledger.steps import admit
from tests.reports.history import call, track
from tests.reports.months import day, read_csv, rows_read

TOKENS = {"usage": {"input_tokens": 100, "output_tokens": 20}, "cost_usd": "0.25"}


def sums(totals):
    return totals.calls, totals.input_tokens, totals.output_tokens, totals.cost


async def test_a_month_has_every_organizations_calls_on_the_platforms_keys(meter, acme, books):
    books.set_clock(day(1, 31))
    run = Run(meter)
    await run.track(await run.admit() | TOKENS)
    books.set_clock(day(2, 2))
    once = call("2027-01-01T00:00Z", idempotency_key="once")
    await track(meter, once, call("2027-01-31T23:59Z", organization_id="other"), call("2026-12-31T23:59Z"))
    await track(meter, once, call("2027-02-01T00:00Z"), call("2027-01-20T00:00Z", provider_type="CUSTOM"))
    await track(meter, call("2027-01-20T00:00Z", model="=new", cost=None))

    january = await meter.usage.provider_usage("2027-01")

    assert [(each.provider, each.model, *sums(each)) for each in january.models] == [
        ("openai", "=new", 1, 100, 20, None),
        ("openai", "unlisted", 2, 200, 40, Decimal("0.02")),
        ("studio", "paint", 1, 100, 20, Decimal("0.25")),
    ]
    assert (sums(january.totals), january.totals.unpriced_calls) == ((4, 400, 80, Decimal("0.27")), 1)
    assert sums(january.paid_twice) == (0, 0, 0, 0)
    lines = await read_csv(meter.usage.export_provider_usage_csv("2027-01"))
    assert [(line["model"], line["cost_usd"], line["paid_twice_calls"]) for line in lines[:2]] == [
        ("'=new", "", "0"),
        ("unlisted", "0.02", "0"),
    ]
    assert (await meter.usage.provider_usage("2026-12")).totals.calls == 1
    with pytest.raises(InvalidRequest, match="2027-03 has not begun"):
        await meter.usage.provider_usage("2027-03")


async def test_another_attempts_answer_is_paid_twice_and_a_repeated_track_is_not(meter, acme, books):
    run = Run(meter)

    async def attempt(**fields):
        return await run.admit() | TOKENS | {"step_key": "a" * 32} | fields

    async def paid_twice_after(*tracks):
        for entry in tracks:
            await run.track(entry)
        return (await meter.usage.provider_usage("2027-01")).paid_twice.calls

    first, second, own_key = await attempt(), await attempt(), await attempt(provider_type="CUSTOM")
    assert await paid_twice_after(first, first, own_key) == 0
    assert await paid_twice_after(second, second, first) == 1

    await run.commit()
    books.set_clock(day(1, 12))
    assert await meter._store.run(upkeep.compact, day(1, 11)) == 1
    assert await paid_twice_after(first, second) == 1
    assert await paid_twice_after(await attempt()) == 2

    await meter.organizations.delete("acme")
    [model] = (await meter.usage.provider_usage("2027-01")).models
    assert (sums(model), sums(model.paid_twice)) == (
        (3, 300, 60, Decimal("0.75")),
        (2, 200, 40, Decimal("0.5")),
    )


async def test_an_answer_that_was_given_up_is_counted_once(meter, acme, books):
    run = Run(meter)
    entry = await run.admit() | TOKENS | {"started_at": time.time() - 1}
    await steps.give_up(run.database, entry["step_key"], time.time())

    assert [(await run.track(entry)).outcome for _ in range(2)] == ["given_up"] * 2

    january = await meter.usage.provider_usage("2027-01")
    assert sums(january.totals) == sums(january.paid_twice) == (1, 100, 20, Decimal("0.25"))


class TimedOut(Caller):
    async def has_timed_out(self):
        return True

    async def chose_to_stop(self):
        return False


async def test_what_came_after_a_timeout_is_counted_with_its_tokens(meter, acme, books):
    measured = Measurement(Usage(100, 20))
    endings = [Answer(None, 1, measured), Stopped(replace(measured, is_estimated=True)), Stopped(None)]

    results = [
        await Attempt(meter._ledger().guard, await admit(meter), TimedOut()).end(each) for each in endings
    ]

    assert isinstance(results[0].error, StepmeterError) and books.journal() == []
    assert sums((await meter.usage.provider_usage("2027-01")).paid_twice)[:3] == (2, 200, 40)


async def test_the_report_reads_no_other_months_rows(meter, acme, books):
    await track(meter, call())
    books.sql(
        "INSERT INTO stepmeter.usage_rows (created_at, organization_id, period_id, provider, model,"
        " model_type, provider_type, credential_source, source, calls, unpriced_calls, credits)"
        " SELECT '2026-06-01', organization_id, period_id, 'p', 'm', 'llm', 'SYSTEM', 'SYSTEM', 's', 1, 1, 0"
        " FROM stepmeter.usage_rows, generate_series(1, 5000); ANALYZE stepmeter.usage_rows"
    )
    january = (date(2027, 1, 1), date(2027, 2, 1))

    assert 0 < await rows_read(meter, lambda connection: provider_usage.by_model(connection, *january)) < 30
