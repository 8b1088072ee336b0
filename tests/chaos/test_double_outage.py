"""An answer that arrives while the worker can reach neither PostgreSQL nor Temporal."""

import threading

import pytest
from temporalio.client import Client

from stepmeter import Settings, Stepmeter, StepmeterPlugin
from stepmeter.testing import Answer
from tests.jobs import Ask, Job
from tests.relay import Relay
from tests.runner import until


@pytest.fixture
async def relays(stepmeter_postgres, stepmeter_temporal):
    async with Relay(stepmeter_postgres.port) as postgres, Relay(stepmeter_temporal.port) as temporal:
        yield {"PostgreSQL": postgres, "Temporal": temporal}


@pytest.fixture
async def relayed_client(relays, stepmeter_env, stepmeter_postgres, stepmeter_settings):
    url = stepmeter_env["STEPMETER_DATABASE_URL"]
    url = url.replace(f":{stepmeter_postgres.port}/", f":{relays['PostgreSQL'].port}/")
    own = stepmeter_settings.model_dump(include={"task_queue", "sweep_interval_seconds"})
    async with Stepmeter(Settings.load(env=stepmeter_env | {"STEPMETER_DATABASE_URL": url}, **own)) as meter:
        await meter._gateway.ready()
        yield await Client.connect(f"127.0.0.1:{relays['Temporal'].port}", plugins=[StepmeterPlugin(meter)])


async def test_it_is_charged_even_if_its_run_is_terminated(
    relays, relayed_client, serve, metered_client, stand_in, books, caplog
):
    gate = threading.Event()
    stand_in.script(Answer("Paid for", gate=gate))
    handle = await (await serve(client=relayed_client)).start(Ask, Job())
    await until(lambda: stand_in.requests)
    for relay in relays.values():
        relay.cut()
    gate.set()
    await until(lambda: any(record.name == "stepmeter.ledger.late" for record in caplog.records))
    await metered_client.get_workflow_handle(handle.id).terminate()

    for relay in relays.values():
        relay.is_up = True

    await until(books.journal)
    assert (books.counters(), len(stand_in.requests)) == ((0, 1), 1)
