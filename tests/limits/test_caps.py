"""Caps on credits and on calls."""

import asyncio
import uuid
from datetime import UTC, datetime

import pytest
from temporalio import workflow
from temporalio.worker import UnsandboxedWorkflowRunner, Worker

from stepmeter import Alert, QuotaExceeded, Stepmeter
from tests.books import spend
from tests.jobs import Ask, AskUntilRefused, Job
from tests.limits.calls import Customer, answer, fail, free_plan
from tests.runner import until

DAILY = [{"credits": 3, "per": "day"}]


def minute(moment):
    return moment and f"{moment:%d %b %H:%M}"


@pytest.mark.parametrize(
    "plan",
    [
        pytest.param(
            unit + enforcement,
            marks=free_plan(caps=[{unit: 3, "per": "5h"}, {unit: 5, "per": "7d"}], enforcement=enforcement),
        )
        for unit, enforcement in [("credits", "soft"), ("credits", "strict"), ("calls", "soft")]
    ],
)
async def test_a_window_opens_with_the_first_charge_after_the_last_one_closed(acme, books, plan):
    answered, renewals = [], []
    for moment in ("10T15:00", "10T19:58", "10T20:02", "17T14:58", "17T15:02"):
        books.set_clock(f"2027-01-{moment}Z")
        answered.append(await acme.call(10))
        renewals.append(minute((await acme.refusal()).renews_at))

    assert answered == [3, 0, 2, 0, 3]
    assert renewals == ["10 Jan 20:00", "10 Jan 20:00", "17 Jan 15:00", "17 Jan 15:00", "17 Jan 20:02"]


@pytest.mark.parametrize(
    "closes",
    [
        pytest.param(closes, marks=free_plan(caps=[{"credits": 2, "per": per}]))
        for per, closes in [("day", "01-13T00:00"), ("week", "01-18T00:00"), ("month", "02-10T12:00")]
    ],
)
async def test_days_and_weeks_are_the_calendars_and_a_month_is_the_period(acme, books, closes):
    books.set_clock("2027-01-12T23:00Z")
    assert await acme.call(5) == 2

    renews_at = (await acme.refusal()).renews_at
    assert f"{renews_at:%m-%dT%H:%M}" == closes
    books.set_clock(renews_at)
    assert await acme.call(5) == 2


@pytest.mark.stepmeter(
    plans={
        "free": {"caps": [*DAILY, {"credits": 3, "per": "month"}]},
        "starter": {"caps": [{"credits": 5, "per": "day"}]},
    }
)
async def test_a_days_count_survives_a_reset_a_change_of_plan_and_a_refund(acme, meter):
    await acme.call(3)
    await meter.usage.refund("acme", workflow_id="run", reason="Sorry")
    assert [cap.used for cap in (await acme.quota.status()).caps] == [3, 3]

    assert [cap.used for cap in (await acme.quota.reset()).caps] == [3, 0]
    await acme.quota.upgrade_to_paid(plan="starter")
    assert await acme.call(5) == 2


@free_plan(credits=1, caps=DAILY)
async def test_a_cap_bounds_all_sources_together_and_lets_free_calls_pass(acme):
    await acme.quota.grant(10)

    assert (await acme.call(5), await acme.call(2, credits=0)) == (3, 2)


@free_plan(
    caps=[{"credits": 2, "per": "day", "each": "user"}, {"calls": 1, "per": "day", "models": ["*:large*"]}]
)
async def test_a_cap_can_be_for_each_user_or_for_some_models(acme, meter):
    assert [await acme.call(3, user=user) for user in ("ann", "bob", None)] == [2, 2, 3]
    assert await acme.call(3, "anthropic:large-2", credits=0) == 1

    anyone, ann = (await acme.quota.status()).caps[0], (await acme.quota.status(user_id="ann")).caps[0]
    assert (anyone.used, anyone.remaining, ann.used, ann.remaining) == (None, None, 2, 0)
    assert ann.renews_at == datetime(2027, 1, 11, tzinfo=UTC)
    await meter.organizations.forget_user("acme", "ann")
    assert ((await acme.quota.status(user_id="ann")).caps[0].used, await meter.audit()) == (0, [])


@pytest.mark.parametrize(
    "admitted",
    [
        pytest.param(20, marks=free_plan(caps=DAILY), id="soft credits"),
        pytest.param(3, marks=free_plan(caps=DAILY, enforcement="strict"), id="strict credits"),
        pytest.param(3, marks=free_plan(caps=[{"calls": 3, "per": "day"}]), id="calls"),
        pytest.param(3, marks=free_plan(caps=[{"calls": 3, "per": "1h"}]), id="rate"),
        pytest.param(3, marks=free_plan(concurrent_calls=3), id="concurrency"),
    ],
)
async def test_only_a_soft_cap_on_credits_lets_too_many_through_at_once(acme, meter, admitted):
    async with Stepmeter(meter.settings) as second, Stepmeter(meter.settings) as third:
        customers = [acme, Customer(second), Customer(third)]
        outcomes = await asyncio.gather(
            *(customers[n % 3].begin() for n in range(20)), return_exceptions=True
        )
        attempts = [each for each in outcomes if not isinstance(each, QuotaExceeded)]
        await asyncio.gather(*map(answer, attempts))

    assert (len(attempts), (await acme.quota.status()).used, await meter.audit()) == (admitted, admitted, [])


@free_plan(caps=[{"calls": 1, "per": "5h"}, {"credits": 9, "per": "5h"}])
async def test_a_step_counts_once_however_often_it_is_tried(acme, books):
    key = uuid.uuid4().hex
    for _ in range(3):
        await fail(await acme.begin(key=key))
    assert [cap.used for cap in (await acme.quota.status()).caps] == [1, 0]
    assert await acme.call() == 0

    books.set_clock("2027-01-10T18:00Z")
    assert (await acme.call(2, key=key), await acme.call(2)) == (2, 1)
    assert [cap.used for cap in (await acme.quota.status()).caps] == [1, 2]


@free_plan(caps=[{"credits": 3, "per": "5h"}])
async def test_a_step_counts_in_the_window_in_which_it_ran(acme, books):
    await acme.call()
    slow = await acme.begin()
    books.set_clock("2027-01-10T17:01Z")
    await answer(slow)

    [cap] = (await acme.quota.status()).caps
    assert (cap.used, cap.remaining, cap.renews_at) == (0, 3, None)


@free_plan(caps=[*DAILY, {"calls": 2, "per": "1m"}], concurrent_calls=1, allowed_models=["openai:small"])
async def test_tracked_usage_counts_once_and_is_never_refused(acme, meter):
    for key in ("a", "b", "c", "c"):
        await spend(meter, 2, idempotency_key=key)
    await spend(meter, 2, provider_type="CUSTOM")

    assert [(cap.used, cap.remaining) for cap in (await acme.quota.status()).caps] == [(6, 0), (3, 0)]


@pytest.mark.stepmeter(enforcement="off")
@free_plan(caps=[{"calls": 1, "per": "1m"}], concurrent_calls=1, allowed_models=["openai:other"])
async def test_with_enforcement_off_a_cap_only_counts(acme):
    assert (await acme.call(3), (await acme.quota.status()).caps[0].used) == (3, 3)


@free_plan(caps=[{"calls": 2, "per": "5h"}, {"credits": 5, "per": "month"}])
async def test_the_audit_recounts_each_cap_and_the_sweep_forgets_old_windows(
    acme, meter, books, metered_client
):
    await acme.call(2)
    books.sql("UPDATE stepmeter.cap_windows SET used = used + 1")

    found = [each.problem for each in await meter.audit()]
    assert [problem.partition(" since ")[0] for problem in found] == [
        "the cap on calls per 5h each organization counts 3",
        "the cap on credits per month each organization counts 3",
    ]

    books.sql("UPDATE stepmeter.cap_windows SET used = used - 1")
    books.set_clock("2027-01-12T12:00Z")
    await meter.sweep(metered_client)
    assert [len(books.sql(f"SELECT FROM stepmeter.{name}")) for name in ("cap_windows", "cap_steps")] == [
        1,
        2,
    ]
    assert await meter.audit() == []


@free_plan(caps=[{"calls": 2, "per": "5h"}])
async def test_a_long_cap_refuses_a_step_and_its_renewal_wakes_only_those_that_fit(
    acme, runner, books, stand_in
):
    assert tuple(await runner.run(AskUntilRefused, Job(steps=3))) == (2, "cap")
    handles = []
    for waiting in (1, 2, 3):
        handles.append(await runner.start(Ask, Job(options={"wait_for_credits": 86_400})))
        await until(lambda n=waiting: len(books.sql("SELECT FROM stepmeter.waiters")) == n)

    books.set_clock("2027-01-10T17:05Z")
    await asyncio.gather(*(handle.result() for handle in handles[:2]))

    assert (len(stand_in.requests), (await handles[2].describe()).history_length) == (4, 11)


@workflow.defn
class OnCap:
    @workflow.run
    async def run(self, alert: Alert) -> Alert:
        return alert


@pytest.mark.stepmeter(alerts={"caps": True, "workflow": "OnCap", "task_queue": "cap-alerts"})
@free_plan(caps=[*DAILY, {"calls": 3, "per": "1m"}])
async def test_a_full_cap_alerts_once_in_its_window(acme, meter, books, metered_client):
    await acme.call(3)
    await spend(meter, 1)

    assert [(await meter.sweep(metered_client)).dispatched_alerts for _ in range(2)] == [1, 0]
    [row] = books.sql("SELECT id FROM stepmeter.cap_alerts")
    options = {"workflows": [OnCap], "workflow_runner": UnsandboxedWorkflowRunner()}
    async with Worker(metered_client, task_queue="cap-alerts", **options):
        alert = await metered_client.get_workflow_handle(f"stepmeter-alert-{row['id']}").result()
    assert (alert["type"], alert["reason"], alert["limit"], alert["period_end"][:10]) == (
        *("cap.reached", "credits per day each organization", 3, "2027-01-11"),
    )
