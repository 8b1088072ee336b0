"""Steps that wait for credits instead of failing."""

import pytest
from temporalio.client import WorkflowExecutionStatus

from stepmeter import QuotaExceeded, Settings
from tests.books import spend
from tests.jobs import Ask, Job
from tests.runner import until

pytestmark = pytest.mark.stepmeter(wait_poll_seconds=0.05)

PATIENT = Job(options={"wait_for_credits": 90 * 86_400})


async def parked(runner, looks):
    handle = await runner.start(Ask, PATIENT)

    async def has_looked():
        pending = (await handle.describe()).raw_description.pending_activities
        return pending and pending[0].attempt >= looks

    await until(has_looked)
    return handle


@pytest.mark.parametrize("remedy", ["upgrade", "grant", "renewal", "own key"])
async def test_a_waiting_step_resumes_with_a_short_history(runner, meter, stand_in, books, remedy):
    await spend(meter, 100)
    handle = await parked(runner, looks=8)
    assert (stand_in.requests, (await handle.describe()).history_length) == ([], 11)

    if remedy == "upgrade":
        await meter.quota("acme").upgrade_to_paid(1000)
    elif remedy == "grant":
        await meter.quota("acme").grant(1)
    elif remedy == "renewal":
        books.set_clock((await meter.quota("acme").status()).period_end)
    else:
        await meter.credentials("acme").set_key("openai", "key")

    await handle.result()
    assert len(stand_in.requests) == 1


async def test_the_refusal_is_raised_when_the_wait_is_over(runner, meter):
    await spend(meter, 100)

    refusal = await runner.fails(QuotaExceeded, Ask, Job(options={"wait_for_credits": 0.5}))

    assert (refusal.used, refusal.limit) == (100, 100)


async def test_a_waiting_step_can_be_cancelled(runner, meter):
    await spend(meter, 100)
    handle = await parked(runner, looks=2)

    await handle.cancel()

    async def is_cancelled():
        return (await handle.describe()).status == WorkflowExecutionStatus.CANCELED

    assert await until(is_cancelled)


async def test_a_spent_workflow_budget_is_not_waited_for(runner):
    job = Job(steps=2, payer={"budget": 1}, options=PATIENT.options)

    assert (await runner.fails(QuotaExceeded, Ask, job)).budget == "workflow"


@pytest.mark.stepmeter(wait_poll_seconds=Settings.model_fields["wait_poll_seconds"].default)
async def test_by_default_a_waiting_step_rarely_looks_and_one_credit_wakes_the_oldest(
    runner, meter, stand_in
):
    await spend(meter, 100)
    first, second = await parked(runner, looks=2), await parked(runner, looks=2)

    await meter.quota("acme").grant(1)
    await first.result()

    [waiting] = (await second.describe()).raw_description.pending_activities
    assert (waiting.attempt, len(stand_in.requests)) == (2, 1)
    assert 1000 / waiting.current_retry_interval.seconds <= 2


@pytest.mark.stepmeter(wait_poll_seconds=600)
async def test_an_organization_whose_look_fails_keeps_no_other_waiting(runner, meter, books):
    await spend(meter, 100)
    await spend(meter, 100, "abacus")
    await runner.start(Ask, Job("abacus", options=PATIENT.options))
    handle = await parked(runner, looks=2)
    await until(lambda: len(books.sql("SELECT FROM stepmeter.waiters")) == 2)
    unreadable = '{"least_credits": "many"}'
    books.sql("UPDATE stepmeter.waiters SET need = need || %s WHERE organization_id = 'abacus'", unreadable)

    await meter.quota("acme").grant(1)

    assert len(await handle.result()) == 1
