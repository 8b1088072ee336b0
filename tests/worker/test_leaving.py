"""After `StepmeterPlugin` is swapped for `LeavingPlugin`, running workflows go on without the database."""

import asyncio
import uuid
from datetime import UTC, datetime, timedelta

import pytest
from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.common import RetryPolicy
from temporalio.exceptions import ActivityError, ApplicationError
from temporalio.worker import Replayer, Worker

from stepmeter import (
    ConfigurationError,
    InvalidRequest,
    LeavingPlugin,
    bill_to,
    llm_step,
    metered,
    report_usage,
)
from tests.runner import Runner, until

OPTIONS = {"start_to_close_timeout": timedelta(seconds=30), "retry_policy": RetryPolicy(maximum_attempts=1)}


@metered(credits=2, quantity=1)
@activity.defn(name="leaving.paint")
async def paint(what: str) -> str:
    if what == "nothing":
        raise ApplicationError("There is nothing to paint.")
    report_usage(quantity=1)
    return what


@activity.defn(name="leaving.plain")
async def plain(what: str) -> str:
    return what


@workflow.defn(sandboxed=False)
class Sketch:
    @workflow.run
    async def run(self) -> str:
        return await workflow.execute_activity(paint, "child", **OPTIONS)


@workflow.defn(sandboxed=False)
class Studio:
    """Does the same work before and after a signal."""

    def __init__(self):
        self.done, self.may_go_on = [], False

    @workflow.run
    async def run(self, asks: bool = False) -> list[str]:
        with bill_to("acme"):
            await self.work(asks)
            await workflow.wait_condition(lambda: self.may_go_on)
            await self.work(asks)
        return self.done

    async def work(self, asks):
        if asks:
            await llm_step("Hello", model="openai:gpt-6-luna")
        with pytest.raises(ActivityError):
            await workflow.execute_activity(paint, "nothing", **OPTIONS)
        self.done += await asyncio.gather(
            workflow.execute_activity(paint, "regular", **OPTIONS),
            workflow.execute_local_activity(paint, "local", **OPTIONS),
            workflow.execute_activity(plain, "plain", **OPTIONS),
            workflow.execute_child_workflow(Sketch.run),
        )

    @workflow.signal
    def go_on(self):
        self.may_go_on = True

    @workflow.query
    def progress(self) -> int:
        return len(self.done)


TWICE = ["regular", "local", "plain", "child"] * 2
CODE = {"workflows": [Studio, Sketch], "activities": [paint, plain]}


async def halfway(client, queue, *arguments):
    # No task waits long for this worker once it has stopped. Turning the cache off would do that too,
    # but a query could then evict the run and cancel its local activity.
    soon = timedelta(seconds=1)
    async with Worker(client, task_queue=queue, sticky_queue_schedule_to_start_timeout=soon, **CODE):
        handle = await Runner(client, queue).start(Studio, *arguments)

        async def has_worked():
            return await handle.query(Studio.progress) == 4

        await until(has_worked)
    return handle


@pytest.fixture
def leave(stepmeter_temporal, books):
    """Drops the schema, and returns a client with the plugin for those who have left."""

    async def leave():
        books.sql("DROP SCHEMA stepmeter CASCADE")
        plugin = LeavingPlugin(datetime.now(UTC))
        return plugin, await Client.connect(stepmeter_temporal.address, plugins=[plugin])

    return leave


@pytest.mark.stepmeter(search_attributes=True)
async def test_an_old_run_goes_on_and_replays_and_a_new_one_needs_no_plugin(
    metered_client, books, leave, caplog
):
    queue = uuid.uuid4().hex
    old = await halfway(metered_client, queue)
    assert sum(books.counters()) == 3 * 2

    plugin, client = await leave()
    async with Worker(client, task_queue=queue, **CODE):
        new = await Runner(client, queue).start(Studio)
        for handle in (old, new):
            await handle.signal(Studio.go_on)
            assert await handle.result() == TWICE

    assert [each for each in caplog.messages if "charge" in each] == []
    with_plugin, without = (Replayer(workflows=[Studio], plugins=each) for each in ([plugin], []))
    await with_plugin.replay_workflow(await old.fetch_history())
    await without.replay_workflow(await new.fetch_history())
    with pytest.raises(workflow.NondeterminismError):
        await without.replay_workflow(await old.fetch_history())


async def test_an_old_runs_next_llm_step_fails_with_the_remedy(metered_client, leave):
    queue = uuid.uuid4().hex
    old = await halfway(metered_client, queue, True)

    _, client = await leave()
    async with Worker(client, task_queue=queue, **CODE):
        await old.signal(Studio.go_on)
        with pytest.raises(Exception, match="failed") as failure:
            await old.result()

    assert "an activity of your own" in ConfigurationError.find(failure.value).message


@pytest.mark.parametrize("left_at", [datetime(2027, 3, 1), "2027-03-01"])  # noqa: DTZ001
def test_the_moment_of_leaving_needs_a_time_zone(left_at):
    with pytest.raises(InvalidRequest, match="left_at"):
        LeavingPlugin(left_at)
