"""Statements and transactions that are still running when their event loop ends."""

import asyncio
from contextlib import suppress

import pytest

from stepmeter import Stepmeter
from tests.runner import until


async def test_a_statement_that_its_loop_leaves_behind_is_cancelled_and_its_connection_closed(meter, books):
    def sleepers():
        return books.sql("SELECT FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(600)'")

    async def leave_one_behind():
        running = asyncio.create_task(meter._store.database.call("SELECT pg_sleep(600)"))
        await until(sleepers)
        return running

    await asyncio.to_thread(asyncio.run, leave_one_behind())

    await until(lambda: not sleepers())


@pytest.mark.parametrize("turns", range(4))
async def test_a_loop_that_ends_just_as_a_transaction_does_loses_no_connection(turns, stepmeter_settings):
    meter, connections = Stepmeter(stepmeter_settings), []

    def end_the_loop(turns_left):
        if turns_left:
            asyncio.get_running_loop().call_soon(end_the_loop, turns_left - 1)
        else:
            for task in asyncio.all_tasks():
                task.cancel()

    async def transaction():
        async with meter._store.database.transaction() as connection:
            connections.append((await connection.get_raw_connection()).driver_connection)
            # With nothing left to commit, all that remains is to give the connection back.
            await connection.commit()
            asyncio.get_running_loop().call_soon(end_the_loop, turns)

    def run():
        with suppress(asyncio.CancelledError):
            asyncio.run(transaction())

    await asyncio.to_thread(run)
    await meter.aclose()

    assert [each.closed for each in connections] == [True]
