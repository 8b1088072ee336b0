"""What SDK calls ask of PostgreSQL, and what they do while it is away."""

import asyncio
import threading

import pytest

from benchmarks.relay import CountingRelay
from stepmeter import DatabaseUnavailable, Settings, Stepmeter, bill_to
from stepmeter.testing import Answer
from tests.integrations.calls import RunsActivity, Work, ask
from tests.runner import until


@pytest.fixture
def through(stepmeter_env, stepmeter_postgres):
    def settings(relay, **options):
        url = stepmeter_env["STEPMETER_DATABASE_URL"].replace(
            f":{stepmeter_postgres.port}/", f":{relay.port}/"
        )
        env = stepmeter_env | {"STEPMETER_DATABASE_URL": url}
        return Settings.load(env=env, meter_sdk_calls=True, **options)

    return settings


@pytest.fixture
def stepmeter_settings(stepmeter_settings, through, relay):
    return through(relay, **stepmeter_settings.model_dump(include={"task_queue", "sweep_interval_seconds"}))


@pytest.mark.parametrize("enforcement", ["soft", "strict"])
async def test_a_call_in_a_web_handler_takes_two_round_trips(sdk, through, stepmeter_postgres, enforcement):
    client, counts = sdk(), []
    async with (
        CountingRelay(stepmeter_postgres.port) as counter,
        Stepmeter(through(counter, enforcement=enforcement)),
    ):
        for stream in (False, False, True):
            before = counter.round_trips
            with bill_to("acme"):
                await ask(client, stream=stream)
            counts.append(counter.round_trips - before)

    assert counts[1:] == [2, 2]  # The first also connects.


async def test_no_provider_is_called_while_the_guard_cannot_reach_it(sdk, relay, stand_in):
    relay.cut()

    for api in ("responses", "messages"):
        with pytest.raises(DatabaseUnavailable), bill_to("acme"):
            await ask(sdk(api), api)

    assert stand_in.requests == []


async def cut_before_the_answer(calling, stand_in, relay):
    stand_in.script(Answer("Paid for once", gate=(gate := threading.Event())))
    task = asyncio.ensure_future(calling)
    await until(lambda: stand_in.requests)
    relay.cut()
    gate.set()
    return await task


@pytest.mark.parametrize("stream", [False, True])
async def test_an_activitys_answer_is_delivered_and_charged_later(
    serving, sdk, stand_in, relay, books, stream
):
    async def work():
        return await ask(sdk(), stream=stream)

    runner = await serving(work)
    assert await cut_before_the_answer(runner.run(RunsActivity, Work()), stand_in, relay) == ["Paid for once"]
    assert books.journal() == []

    relay.is_up = True

    await until(lambda: sum(books.counters()) == 1)
    assert len(stand_in.requests) == 1


async def test_a_handlers_answer_is_charged_later_even_without_temporal(sdk, stand_in, relay, books):
    with bill_to("acme"):
        assert await cut_before_the_answer(ask(sdk()), stand_in, relay) == "Paid for once"
    assert books.journal() == []

    relay.is_up = True

    await until(lambda: sum(books.counters()) == 1)
