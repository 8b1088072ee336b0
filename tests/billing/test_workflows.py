"""Events on their way through Temporal."""

import asyncio
import json
import os
import sys
import time

import psycopg
from temporalio.client import Client
from temporalio.runtime import MetricBuffer, Runtime, TelemetryConfig

from stepmeter import Stepmeter, StepmeterPlugin
from stepmeter.billing.webhook import workflow_id
from stepmeter.testing.stripe import checkout_event, deliver
from stepmeter.worker import own_worker
from tests.billing.account import PACKS, PLANS, START, changed, day, paid, subscribed
from tests.jobs import AskThenWait, Job
from tests.runner import until

FEBRUARY = day(2, 10)
WORKER = """
import asyncio, json, sys
from temporalio.client import Client
from stepmeter import Settings, Stepmeter
from stepmeter.worker import own_worker

async def main():
    meter = Stepmeter(Settings.load(**json.loads(sys.argv[2])))
    await own_worker(await Client.connect(sys.argv[1]), meter).run()

asyncio.run(main())
"""


async def test_simultaneous_deliveries_and_a_late_resend_refill_once(acme, meter, client):
    assert await deliver(meter, client, subscribed()) == {"outcome": "changed", "organization_id": "acme"}
    await acme.spend(900)
    acme.books.set_clock(day(2, 11))
    renewal = paid(FEBRUARY)

    twin = renewal | {"id": f"{renewal['id']}_twin"}
    await asyncio.gather(*(deliver(meter, client, event) for event in (renewal, renewal, twin)))
    await acme.spend(70)
    acme.books.set_clock(day(3, 5))

    assert (await deliver(meter, client, renewal))["outcome"] == "duplicate"
    assert await acme.standing() == ("starter", 1000, 70, FEBRUARY)
    assert [change.period_start for change in await acme.quota.history()][:-1] == [FEBRUARY, START]


async def test_a_step_from_before_a_renewal_is_committed_to_the_old_period(acme, meter, runner, books):
    await acme.receive(subscribed())
    books.set_clock(day(2, 9))
    run = await runner.start(AskThenWait, Job(steps=2))
    await until(lambda: books.counters() == (0, 2))

    books.set_clock(day(2, 11))
    await deliver(meter, runner.client, paid(FEBRUARY))
    await run.signal(AskThenWait.finish)
    await run.result()

    assert await acme.standing() == ("starter", 1000, 0, FEBRUARY)
    assert books.sql("SELECT starts_at, used FROM stepmeter.periods") == [{"starts_at": START, "used": 2}]


async def test_an_event_outlasts_the_database(acme, meter, client, books, stepmeter_postgres):
    name, event = books.connection.info.dbname, checkout_event(customer="cus_acme", pack="boost")
    with psycopg.connect(stepmeter_postgres.url, autocommit=True) as server:
        server.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS false")
        others = "FROM pg_stat_activity WHERE datname = current_database() AND pid <> pg_backend_pid()"
        books.sql(f"SELECT pg_terminate_backend(pid, 10000) {others}")
        delivery = asyncio.create_task(deliver(meter, client, event))

        async def failure():
            async for _ in client.list_workflows(f"WorkflowId = '{run.id}'"):
                pending = (await run.describe()).raw_description.pending_activities
                return pending and pending[0].last_failure.message

        run = client.get_workflow_handle(workflow_id(meter.settings, event["id"]))
        assert "PostgreSQL is unavailable" in await until(failure)
        server.execute(f"ALTER DATABASE {name} ALLOW_CONNECTIONS true")

    assert (await delivery)["outcome"] == "changed"
    assert [grant.credits for grant in await acme.quota.grants()] == [1000]


async def test_an_event_outlasts_a_worker_killed_midway(
    acme, meter, metered_client, books, stepmeter_env, stepmeter_temporal, tmp_path
):
    settings = {"task_queue": meter.settings.task_queue, "sweep_interval_seconds": 0}
    arguments = [stepmeter_temporal.address, json.dumps(settings | {"plans": PLANS, "packs": PACKS})]
    env = {"PATH": os.environ["PATH"], "PYTHONPATH": os.getcwd(), **stepmeter_env}
    event = checkout_event(customer="cus_acme", pack="boost")
    worker = await asyncio.create_subprocess_exec(
        sys.executable, "-c", WORKER, *arguments, env=env, cwd=tmp_path
    )
    # The worker gets as far as writing the grant, and then waits to record the cause.
    with books.connection.transaction():
        try:
            books.sql("LOCK stepmeter.allowance_changes")
            delivery = asyncio.create_task(deliver(meter, metered_client, event))
            waiting = "relation = 'stepmeter.allowance_changes'::regclass AND NOT granted"
            await until(lambda: books.sql(f"SELECT pid FROM pg_locks WHERE {waiting}"))
        finally:
            worker.kill()
            await worker.wait()

    async with own_worker(metered_client, meter):
        assert (await delivery)["outcome"] == "changed"
    run = metered_client.get_workflow_handle(workflow_id(meter.settings, event["id"]))
    attempts = [
        each.activity_task_started_event_attributes.attempt for each in (await run.fetch_history()).events
    ]
    assert max(attempts) > 1
    assert [change.extra_credits for change in await acme.quota.history()] == [1000, 0]
    assert (await acme.quota.status()).extra_remaining == 1000


async def test_a_worker_that_starts_with_the_price_applies_what_waited(acme, configure, stepmeter_temporal):
    await acme.receive(subscribed("price_new"))
    settings = configure(plans={"growth": {"stripe_prices": ["price_new"]}}, sweep_interval_seconds=86_400)
    client = await Client.connect(stepmeter_temporal.address)

    async def is_applied():
        return await acme.reasons() == []

    async with Stepmeter(settings) as restarted, own_worker(client, restarted):
        await until(is_applied)
    assert (await acme.standing())[0] == "growth"


async def test_a_running_worker_reviews_a_subscription_whose_date_has_come(
    acme, configure, stepmeter_temporal, books
):
    await acme.receive(subscribed("price_growth"))
    client = await Client.connect(stepmeter_temporal.address)

    async with Stepmeter(configure(sweep_interval_seconds=1)) as running, own_worker(client, running):
        await until(lambda: books.sql("SELECT FROM stepmeter.rounds WHERE job = 'billing retry'"))
        assert books.sql(
            "UPDATE stepmeter.stripe_standings SET review_at = '2000-01-01',"
            " standing = jsonb_set(standing, '{derived,review_at}', '946684800') RETURNING 1"
        )
        await until(
            lambda: not books.sql("SELECT FROM stepmeter.stripe_standings WHERE review_at < '2001-01-01'")
        )


async def test_a_worker_without_prices_applies_a_purchase_that_waited_for_its_organization(
    acme, meter, configure, stepmeter_temporal, books
):
    await acme.receive(checkout_event(customer="cus_late", pack="boost"))
    # The process that linked the customer died before it could apply the event.
    books.sql("UPDATE stepmeter.organizations SET stripe_customer_id = 'cus_late'")
    client = await Client.connect(stepmeter_temporal.address)
    settings = configure(sweep_interval_seconds=1, plans={}, packs={})

    async with Stepmeter(settings) as running, own_worker(client, running):
        await until(lambda: books.sql("SELECT FROM stepmeter.grants"))

    assert ((await acme.quota.status()).extra_remaining, await acme.reasons()) == (1000, [])


async def test_lag_is_measured_once_for_each_event_that_applies(acme, meter, stepmeter_temporal):
    buffer = MetricBuffer(10_000)
    runtime = Runtime(telemetry=TelemetryConfig(metrics=buffer))
    client = await Client.connect(
        stepmeter_temporal.address, runtime=runtime, plugins=[StepmeterPlugin(meter)]
    )
    created = subscribed(at=int(time.time()) - 3600)
    async with own_worker(client, meter):
        for event in (created, created):
            await deliver(meter, client, event)
        kept = await deliver(meter, client, changed(created, int(time.time()), price="price_new"))

    assert (kept["outcome"], kept["reason"]) == ("kept", *await acme.reasons())
    [lag_ms] = [each.value for each in buffer.retrieve_updates() if "billing_lag" in each.metric.name]
    assert 3_600_000 <= lag_ms < 3_900_000
