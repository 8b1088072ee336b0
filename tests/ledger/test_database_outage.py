"""Steps while PostgreSQL is away."""

import threading

import pytest

from stepmeter import DatabaseUnavailable, Settings
from stepmeter.testing import Answer
from tests.jobs import Ask, Job
from tests.runner import events, until


@pytest.fixture
def stepmeter_settings(stepmeter_settings, stepmeter_env, stepmeter_postgres, relay):
    url = stepmeter_env["STEPMETER_DATABASE_URL"].replace(f":{stepmeter_postgres.port}/", f":{relay.port}/")
    kept = stepmeter_settings.model_dump(include={"task_queue", "sweep_interval_seconds", "enforcement"})
    return Settings.load(env=stepmeter_env | {"STEPMETER_DATABASE_URL": url}, **kept)


async def answer_during_an_outage(runner, stand_in, relay):
    gate = threading.Event()
    stand_in.script(Answer("Paid for once", gate=gate))
    handle = await runner.start(Ask, Job())
    await until(lambda: stand_in.requests)
    relay.cut()
    gate.set()

    async def is_recording():
        return len(await events(handle, "activity_task_scheduled")) == 2

    await until(is_recording)
    return handle


async def test_no_provider_is_called_when_the_guard_cannot_reach_the_database(runner, stand_in, relay):
    relay.cut()

    error = await runner.fails(DatabaseUnavailable, Ask, Job())

    assert "STEPMETER_DATABASE_URL" in str(error)
    assert stand_in.requests == []


@pytest.mark.parametrize("_", [0, pytest.param(1, marks=pytest.mark.stepmeter(enforcement="strict"))])
async def test_an_answer_is_recorded_before_the_step_returns(runner, stand_in, relay, books, _):
    handle = await answer_during_an_outage(runner, stand_in, relay)
    assert books.journal() == []

    relay.is_up = True
    [result] = await handle.result()

    assert (result.text, len(stand_in.requests)) == ("Paid for once", 1)
    assert (books.counters(), books.holds()) == ((1, 0), [])


async def test_an_answer_is_recorded_even_if_its_run_is_terminated(runner, meter, stand_in, relay, books):
    handle = await answer_during_an_outage(runner, stand_in, relay)
    await handle.terminate()

    relay.is_up = True
    await until(books.journal)
    await meter.sweep(runner.client)

    assert books.counters() == (1, 0)


async def test_connections_that_died_while_idle_cost_no_attempt(runner, meter, relay):
    await runner.run(Ask, Job())
    relay.cut()
    relay.is_up = True

    await runner.run(Ask, Job(attempts=1))

    assert (await meter.quota("acme").status()).used == 2
