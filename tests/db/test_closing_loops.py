"""Statements that are still running when their event loop ends."""

import asyncio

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
