"""Deployments that meet on one task queue, and processes that disagree."""

import asyncio
import json
import uuid
from contextlib import AsyncExitStack
from datetime import timedelta

import httpx2
import psycopg
import pytest
from temporalio.client import Client
from temporalio.service import RPCError, RPCStatusCode
from temporalio.worker import Worker

from stepmeter import ConfigurationError, Settings, Stepmeter, StepmeterPlugin, invoke
from stepmeter.accounts import lease, presence
from stepmeter.accounts.presence import confirm, present
from stepmeter.dev.stack import Stack
from stepmeter.testing.stripe import sign, subscription_event
from stepmeter.web import stripe_webhook_app
from stepmeter.workbench.bench import workbench
from tests.jobs import Ask
from tests.runner import until

TAKEN = "in use by a deployment with another database .* its own `task_queue`"


@pytest.fixture
async def client(stepmeter_temporal):
    return await Client.connect(stepmeter_temporal.address)


@pytest.fixture
async def process(stepmeter_env, stepmeter_settings, stepmeter_postgres):
    """Makes a meter on the test's task queue: with the test's database, or with `copy_of` another."""
    async with AsyncExitStack() as stack:

        async def make(copy_of=None, **settings):
            env = dict(stepmeter_env)
            if copy_of:
                name = f"other_{uuid.uuid4().hex}"
                with psycopg.connect(stepmeter_postgres.url, autocommit=True) as admin:
                    admin.execute(f"CREATE DATABASE {name} TEMPLATE {copy_of}")
                env["STEPMETER_DATABASE_URL"] = stepmeter_postgres.url_for(name)
            settings = {"task_queue": stepmeter_settings.task_queue, "sweep_interval_seconds": 0} | settings
            return await stack.enter_async_context(Stepmeter(Settings.load(env=env, **settings)))

        yield make


@pytest.fixture
async def stranger(process):
    return await process(copy_of="stepmeter_template")


async def test_the_queue_is_one_deployments_until_its_last_process_has_left(meter, process, stranger, client):
    async with present((await process())._store, client):
        async with present(meter._store, client):
            pass
        with pytest.raises(ConfigurationError, match=TAKEN):
            await confirm(stranger._store, client)
        await confirm((await process(copy_of="stepmeter_template", task_queue="its-own"))._store, client)
    async with present(stranger._store, client):
        with pytest.raises(ConfigurationError, match=TAKEN):
            await confirm(meter._store, client)


async def race(client, *meters):
    outcomes = await asyncio.gather(
        *(confirm(each._store, client) for each in meters), return_exceptions=True
    )
    assert {type(outcome) for outcome in outcomes} <= {type(None), ConfigurationError}
    return [outcome is None for outcome in outcomes]


async def test_of_two_deployments_that_start_at_once_one_wins_whole(meter, process, stranger, client):
    assert await race(client, meter, stranger, await process()) in ([True, False, True], [False, True, False])


async def test_a_busy_lease_is_asked_again(meter, stranger, client, monkeypatch):
    await confirm(meter._store, client)
    service = client.workflow_service
    describe = service.describe_schedule

    async def busy_once(*arguments, **options):
        monkeypatch.setattr(service, "describe_schedule", describe)
        raise RPCError("consistent query buffer is full", RPCStatusCode.RESOURCE_EXHAUSTED, b"")

    monkeypatch.setattr(service, "describe_schedule", busy_once)
    with pytest.raises(ConfigurationError, match=TAKEN):
        await confirm(stranger._store, client)


async def test_a_lease_that_nobody_renews_passes_to_one_new_database(
    meter, process, stranger, client, monkeypatch
):
    rival = await process(copy_of="stepmeter_template")
    await confirm(meter._store, client)
    service, both_have_read = client.workflow_service, asyncio.Barrier(2)
    update = service.update_schedule

    async def update_together(*arguments, **options):
        await both_have_read.wait()
        monkeypatch.setattr(lease, "DURATION", timedelta(seconds=90))
        return await update(*arguments, **options)

    monkeypatch.setattr(service, "update_schedule", update_together)
    monkeypatch.setattr(lease, "DURATION", timedelta(0))
    assert sorted(await race(client, stranger, rival)) == [False, True]


async def test_a_copy_of_the_database_is_another_deployment(meter, process, client, stepmeter_env):
    await confirm(meter._store, client)
    await meter.aclose()
    copy = await process(copy_of=stepmeter_env["STEPMETER_DATABASE_URL"].rpartition("/")[2].partition("?")[0])
    assert await race(client, copy, await process()) == [False, True]


async def test_a_database_restored_under_a_running_worker_keeps_its_queue(
    meter, process, client, books, monkeypatch
):
    monkeypatch.setattr(presence, "BEAT_SECONDS", 0.05)
    async with present(meter._store, client, polls_own_queue=True):
        books.sql("DELETE FROM stepmeter.processes")
        await until(lambda: books.sql("SELECT 1 FROM stepmeter.processes"))
        assert await race(client, await process()) == [True]


async def test_a_worker_that_started_in_an_outage_stops_when_the_queue_proves_taken(
    meter, stranger, client, books, monkeypatch
):
    class Endless(timedelta):
        def __gt__(self, age):
            return True

    monkeypatch.setattr(presence, "BEAT_SECONDS", 0.05)
    monkeypatch.setattr(lease, "DURATION", Endless(0))
    await confirm(stranger._store, client)
    books.sql("ALTER TABLE stepmeter.processes RENAME TO away")
    with pytest.raises(ConfigurationError, match=TAKEN):
        async with present(meter._store, client, polls_own_queue=True):
            books.sql("ALTER TABLE stepmeter.away RENAME TO processes")
            await asyncio.sleep(60)
    assert books.sql("SELECT 1 FROM stepmeter.processes"), "it did start"


async def test_processes_with_different_prices_both_warn_once(meter, process, client, caplog, monkeypatch):
    monkeypatch.setattr(presence, "BEAT_SECONDS", 0.05)
    same = await process(pricing={"credits": 1}, database_pool_size=3)
    dear = await process(models={"openai:gpt-6-*": {"credits": 20}})
    async with present(meter._store, client):
        async with present(same._store, client):
            assert caplog.messages == []
        async with present(dear._store, client):
            await until(lambda: len(caplog.messages) == 2)
    assert all("prices or limits here differ" in each and "in: models." in each for each in caplog.messages)


async def test_no_way_in_reaches_another_deployments_worker(
    runner, meter, stranger, stepmeter_temporal, books
):
    options = {"model": "openai:gpt-6-luna", "organization_id": "acme"}
    await invoke(runner.client, "Hi", **options)
    theirs = await Client.connect(stepmeter_temporal.address, plugins=[StepmeterPlugin(stranger)])

    with pytest.raises(ConfigurationError, match=TAKEN):
        await invoke(theirs, "Hi", **options)
    with pytest.raises(ConfigurationError, match=TAKEN):
        await Worker(theirs, task_queue=uuid.uuid4().hex, workflows=[Ask]).run()
    body = json.dumps(subscription_event("created", customer="cus_1", price="price_1")).encode()
    signature = sign(body, "whsec_stand_in")
    assert (await stranger.billing.handle_webhook(theirs, body, signature)).status == 503
    transport = httpx2.ASGITransport(stripe_webhook_app(stranger, theirs))
    async with httpx2.AsyncClient(transport=transport, base_url="http://test") as http:
        reply = await http.post("/webhooks/stripe", content=body, headers={"Stripe-Signature": signature})
    assert reply.status_code == 503
    assert (await meter.billing.handle_webhook(runner.client, body, signature)).status == 200
    assert sum(books.counters()) == 1


@pytest.fixture
async def abandoned(stranger, client):
    """The queue as a killed process with another database leaves it."""
    await confirm(stranger._store, client)


async def test_dev_with_a_new_database_is_not_locked_out_by_the_one_before(
    abandoned, stepmeter_temporal, stepmeter_env, stepmeter_settings
):
    async with workbench(Stack(stepmeter_temporal, stepmeter_env), stepmeter_settings) as dev:
        assert (await invoke(dev.client, "Hi", model="openai:gpt-6-luna", organization_id="acme")).text


async def test_a_test_is_not_locked_out_by_the_one_before(abandoned, metered_client):
    async with Worker(metered_client, task_queue=uuid.uuid4().hex, workflows=[Ask]):
        assert (await invoke(metered_client, "Hi", model="openai:gpt-6-luna", organization_id="acme")).text
