"""`refund_on_failure`, and how refunds find a workflow's children. The plan starts with 3 credits."""

import asyncio
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
from temporalio.client import WorkflowFailureError
from temporalio.common import RetryPolicy

from stepmeter import QuotaExceeded, bill_to, invoke
from stepmeter.ledger import failure_refunds
from tests.db.locks import locked
from tests.jobs import GPT
from tests.ledger.runs import Run
from tests.runner import reset, until
from tests.workflows.tickets import Plan, Ticket

pytestmark = pytest.mark.stepmeter(plans={"free": {"credits": 3}})
TWICE = RetryPolicy(initial_interval=timedelta(milliseconds=10), maximum_attempts=2)


@pytest.fixture
async def tickets(serve, meter):
    await meter.organizations.create("acme")
    yield await serve(Ticket)
    assert await meter.audit() == []


@pytest.fixture
async def roomy(meter, tickets):
    await meter.quota("acme").upgrade_to_paid(100)


@pytest.fixture
def used(meter, metered_client):
    """The credits that are used after a sweep."""

    async def after_sweep():
        await meter.sweep(metered_client)
        return (await meter.quota("acme").status()).used

    return after_sweep


async def to_its_end(handle):
    with suppress(WorkflowFailureError):
        await handle.result()
    return handle


async def play(tickets, plan, **options):
    return await to_its_end(await tickets.start(Ticket, plan, **options))


async def start_and_wait(tickets, books, plan):
    earlier = len(books.journal())
    handle = await tickets.start(Ticket, plan)
    await until(lambda: len(books.journal()) == earlier + plan.steps)
    return handle


async def test_a_run_that_fails_after_two_steps_leaves_3_credits(meter, tickets, metered_client):
    await play(tickets, Plan(steps=2))

    await asyncio.gather(meter.sweep(metered_client), meter.sweep(metered_client))

    status = await meter.quota("acme").status()
    assert (status.remaining, status.refunded) == (3, 2)


@pytest.mark.stepmeter(plans={"free": {"credits": 3}}, database_timeout_seconds=2)
async def test_the_refunds_of_a_locked_organization_are_waited_for_once(
    meter, tickets, metered_client, used, stepmeter_env, caplog
):
    for _ in range(3):
        await play(tickets, Plan(steps=1))

    with locked(stepmeter_env, "acme"):
        await failure_refunds.refund_failures(meter._store, metered_client)

    assert (caplog.text.count("is due a refund"), await used()) == (1, 0)


@pytest.mark.parametrize("streamed_steps", [0, 4])
async def test_a_run_that_fails_because_it_ran_out_leaves_0(meter, tickets, used, streamed_steps):
    await Run(meter).complete()
    child = Plan(steps=4, streamed_steps=streamed_steps, names_payer=False)

    await play(tickets, Plan(steps=1, child=child))

    assert await used() == 3


async def test_a_run_that_is_refused_itself_is_not_refunded(meter, tickets, used):
    await tickets.fails(QuotaExceeded, Ticket, Plan(steps=4))

    assert (await used(), (await meter.quota("acme").status()).remaining) == (3, 0)


async def test_only_the_run_that_failed_and_asked_for_it_is_refunded(tickets, roomy, used, books):
    await play(tickets, Plan(steps=1, then="complete"), id="reused")
    await play(tickets, Plan(steps=2), id="reused")
    await play(tickets, Plan(steps=1, refund_on_failure=False))

    assert await used() == 2
    assert [row["is_settled"] for row in books.sql("SELECT * FROM stepmeter.refundable_runs")] == [True]


async def test_a_run_that_is_terminated_or_times_out_is_refunded_once_it_has_closed(
    tickets, roomy, used, books
):
    handle = await start_and_wait(tickets, books, Plan(then="wait"))
    assert await used() == 2

    await handle.terminate()
    await play(tickets, Plan(then="wait"), run_timeout=timedelta(seconds=3))

    assert await used() == 0


async def test_a_run_whose_cancellation_was_requested_stays_charged_though_it_fails(tickets, used, books):
    handle = await start_and_wait(tickets, books, Plan(then="fail if cancelled"))
    await until(lambda: _is_idle(handle))

    await handle.cancel()
    await to_its_end(handle)

    assert ((await handle.describe()).status.name, await used()) == ("FAILED", 2)


async def _is_idle(handle):
    described = (await handle.describe()).raw_description
    return not described.pending_activities and not described.HasField("pending_workflow_task")


async def test_a_streamed_step_stays_charged(tickets, used):
    await play(tickets, Plan(steps=3, streamed_steps=1))

    assert await used() == 1


async def test_the_outermost_such_workflow_decides_for_its_children(tickets, roomy, used):
    await play(tickets, Plan(steps=0, child=Plan(then="complete", refund_on_failure=False)))
    assert await used() == 0

    await play(tickets, Plan(steps=0, then="complete", child=Plan(then="fail")))
    assert await used() == 2

    await play(tickets, Plan(steps=1, then="complete", refund_on_failure=False, child=Plan(then="fail")))
    assert await used() == 2 + 1


async def test_runs_that_continue_or_retry_share_the_fate_of_the_last(tickets, roomy, used):
    with bill_to("acme", refund_on_failure=True):
        await play(tickets, Plan(steps=1, then="continue", names_payer=False))
    await play(tickets, Plan(steps=1), retry_policy=TWICE)
    assert await used() == 0

    await play(tickets, Plan(steps=1, then="fail once"), retry_policy=TWICE)
    assert await used() == 2


async def test_a_cron_run_that_fails_is_refunded_although_another_follows(tickets, roomy, used, books):
    with bill_to("acme", refund_on_failure=True):
        handle = await tickets.start(Ticket, Plan(steps=1, names_payer=False), cron_schedule="@every 1s")
    await until(lambda: len(books.rows()) >= 3)

    await used()

    refunded = books.sql("SELECT DISTINCT run_id FROM stepmeter.entries WHERE kind = 'refund'")
    await handle.terminate()
    assert len(refunded) >= 2


async def test_a_reset_goes_on_as_the_same_work_and_takes_no_refund_back(tickets, roomy, used, books):
    handle = await start_and_wait(tickets, books, Plan(then="wait"))
    await until(lambda: _is_idle(handle))
    successor = await reset(tickets, handle, 2)
    assert await used() == 2

    await successor.terminate()
    assert await used() == 0

    again = await reset(tickets, successor, 2)
    assert await used() == 0
    await again.terminate()


async def test_a_step_that_comes_after_the_refund_stays_charged(meter, tickets, used):
    handle = await play(tickets, Plan())
    assert await used() == 0

    abandoned = Run(meter, "child")
    parent = {
        "namespace": "default",
        "workflow_id_hex": handle.id.encode().hex(),
        "run_id": handle.result_run_id,
    }
    await abandoned.track(await abandoned.admit() | {"refundable": parent})

    assert await used() == 1


async def test_a_run_that_temporal_has_forgotten_stays_charged(meter, tickets, used, books):
    run = Run(meter)
    forgotten = {"namespace": "default", "workflow_id_hex": b"ticket".hex(), "run_id": run.id}
    await run.track(await run.admit() | {"refundable": forgotten})

    assert (await used(), books.sql("SELECT * FROM stepmeter.refundable_runs")) == (1, [])


async def test_nothing_is_given_for_a_source_that_has_expired(meter, tickets, used, books):
    quota, now = meter.quota("acme"), datetime.now(UTC)
    await quota.grant(1, expires_at=now + timedelta(days=1))
    await quota.grant(1)
    await play(tickets, Plan(steps=5))
    books.set_clock(now + timedelta(days=40))

    await used()

    assert ((await quota.status()).extra_remaining, len(await quota.grants())) == (1, 2)


async def test_many_runs_are_looked_up_in_temporals_list(tickets, roomy, used, books, monkeypatch):
    monkeypatch.setattr(failure_refunds, "_MOST_DESCRIBED", 0)
    running = await start_and_wait(tickets, books, Plan(steps=1, then="wait"))
    await play(tickets, Plan(steps=1, then="complete"))
    await play(tickets, Plan(steps=1))

    async def is_sorted_out():
        return await used() == 2 and len(books.sql("SELECT FROM stepmeter.refundable_runs")) == 2

    await until(is_sorted_out)
    await running.terminate()


async def test_an_operator_refunds_children_under_unrelated_ids_of_a_parent_that_named_no_payer(
    meter, tickets, roomy
):
    grandchild = Plan(steps=1, then="complete", names_payer=False)
    child = Plan(steps=2, then="complete", refund_on_failure=False, child=grandchild)
    parent = await play(tickets, Plan(steps=0, then="complete", names_payer=False, child=child))

    assert (await meter.usage.refund("acme", workflow_id=parent.id)).credits == 3


async def test_an_operator_refunds_an_invoke_by_its_key(meter, tickets, metered_client):
    await invoke(metered_client, "Hello", model=GPT, organization_id="acme", idempotency_key="reply-7")

    assert (await meter.usage.refund("acme", idempotency_key="reply-7")).credits == 1
