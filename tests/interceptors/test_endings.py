"""However a run ends, it is charged exactly its answered steps."""

import asyncio
import threading
from datetime import UTC, datetime, timedelta

import pytest
from temporalio import workflow
from temporalio.client import WorkflowExecutionStatus, WorkflowFailureError
from temporalio.exceptions import ApplicationError
from temporalio.service import RPCError

from stepmeter import Usage, bill_to, llm_step, run_usage
from stepmeter.db import steps
from stepmeter.testing import Answer
from tests.jobs import GPT, Ask, AskThenWait, Job, ask
from tests.runner import events, reset, until


@workflow.defn
class AskThenFail:
    @workflow.run
    async def run(self) -> None:
        await ask(Job(steps=2))
        raise ApplicationError("The ticket was deleted.")


@workflow.defn
class AskInEachRun:
    @workflow.run
    async def run(self, runs_left: int) -> int:
        await llm_step("Hello", model=GPT)
        if runs_left > 1:
            workflow.continue_as_new(runs_left - 1)
        return run_usage().calls


async def test_a_failed_run_commits_its_steps(serve, books):
    with pytest.raises(WorkflowFailureError):
        await (await serve(AskThenFail)).run(AskThenFail)

    assert books.counters() == (2, 0)


async def test_a_cancelled_run_commits_its_answered_steps_and_not_the_one_in_flight(runner, stand_in, books):
    stand_in.script("One", "Two", Answer("Never", gate=threading.Event()))
    handle = await runner.start(Ask, Job(steps=5, options={"heartbeat_timeout": 2}))
    await until(lambda: len(stand_in.requests) == 3)

    await handle.cancel()

    await until(lambda: stand_in.requests[-1].abandoned)
    assert (await handle.describe()).status == WorkflowExecutionStatus.CANCELED
    assert books.counters() == (2, 0)


async def test_each_run_of_a_chain_commits_its_own_steps(serve, books):
    runner = await serve(AskInEachRun)

    with bill_to("acme"):
        assert await runner.run(AskInEachRun, 3) == 1

    assert [(row["organization_id"], row["credits"]) for row in books.rows()] == [("acme", 1)] * 3


async def test_the_sweep_commits_a_terminated_run_and_leaves_an_open_one(runner, meter, books):
    terminated = await runner.start(AskThenWait, Job(steps=3))
    await runner.start(AskThenWait, Job(steps=2))
    await until(lambda: books.counters() == (0, 5))

    await terminated.terminate()
    report = await meter.sweep(runner.client)

    assert (report.committed_steps, report.pending_steps, books.counters()) == (3, 2, (3, 2))
    assert sum(entry["answer"] is not None for entry in books.journal()) == 2
    assert (await meter.sweep(runner.client)).committed_steps == 0


async def test_the_sweep_commits_a_run_that_timed_out(runner, meter, stand_in, books):
    await runner.run(Ask, Job(organization="warm-up"))
    handle = await runner.start(AskThenWait, Job(steps=2), run_timeout=timedelta(seconds=2))
    with pytest.raises(WorkflowFailureError):
        await handle.result()

    async def is_settled():
        await meter.sweep(runner.client)
        return books.counters() == (sum(request.answered for request in stand_in.requests), 0)

    await until(is_settled)
    assert (await handle.describe()).status == WorkflowExecutionStatus.TIMED_OUT


@pytest.mark.stepmeter(sweep_interval_seconds=1)
async def test_workers_run_the_sweep_by_themselves(runner, books):
    handle = await runner.start(AskThenWait, Job(steps=2))
    await until(lambda: books.counters() == (0, 2))

    await handle.terminate()

    await until(lambda: books.counters() == (2, 0))


async def test_the_sweep_commits_a_long_runs_older_steps_and_prunes_old_entries(runner, meter, books):
    handle = await runner.start(AskThenWait, Job(steps=2))
    await until(lambda: books.counters() == (0, 2))

    books.set_clock(datetime.now(UTC) + timedelta(minutes=11))
    await meter.sweep(runner.client)
    assert books.counters() == (2, 0)
    assert all(entry["answer"] for entry in books.journal())

    books.set_clock(datetime.now(UTC) + timedelta(hours=2))
    await meter.sweep(runner.client)
    assert [entry["answer"] for entry in books.journal()] == [None, None]

    books.set_clock(datetime.now(UTC) + timedelta(days=31))
    assert (await meter.sweep(runner.client)).pruned_steps == 2
    await handle.signal(AskThenWait.finish)
    await handle.result()
    assert (books.counters(), len(books.rows()), await meter.audit()) == ((2, 0), 1, [])


async def test_a_run_that_is_reset_after_timing_out_has_time_for_its_steps_again(runner, stand_in):
    await runner.run(Ask, Job("warm-up"))
    first = await runner.start(AskThenWait, Job(steps=2), run_timeout=timedelta(seconds=5))
    with pytest.raises(WorkflowFailureError):
        await first.result()

    second = await reset(runner, first, after_answers=1)
    await second.signal(AskThenWait.finish)
    await second.result()

    assert [request.answered for request in stand_in.requests] == [True] * 4


@pytest.mark.parametrize("was_open", [False, True])
async def test_a_reset_run_is_charged_only_for_the_steps_it_runs_again(
    runner, meter, stand_in, books, was_open
):
    first = await runner.start(AskThenWait, Job(steps=3))
    await until(lambda: len(books.journal()) == 3)
    if not was_open:
        await first.signal(AskThenWait.finish)
        await first.result()

    second = await reset(runner, first, after_answers=2)
    if was_open:
        await second.signal(AskThenWait.finish)
    await second.result()
    await meter.sweep(runner.client)

    assert (len(stand_in.requests), books.counters()) == (4, (4, 0))


async def test_the_result_stands_when_the_commit_cannot_finish(runner, meter, books):
    handle = await runner.start(AskThenWait, Job(steps=2))
    await until(lambda: books.counters() == (0, 2))

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations FOR UPDATE")
        await handle.signal(AskThenWait.finish)
        await handle.result()
        assert books.counters() == (0, 2)

    await meter.sweep(runner.client)
    assert books.counters() == (2, 0)


async def test_slow_local_steps_leave_their_commit_to_the_sweep(runner, meter, stand_in, books):
    stand_in.script(Answer("Slow", delay=timedelta(seconds=2.1)))

    await runner.run(Ask, Job(options={"local": True}), task_timeout=timedelta(seconds=6))

    assert books.counters() == (0, 1)
    assert (await meter.sweep(runner.client)).committed_steps == 1


async def test_a_run_with_many_steps_commits_in_slices(runner, books, monkeypatch):
    monkeypatch.setattr(steps, "COMMIT_SLICE", 4)

    await runner.run(Ask, Job(steps=10))

    assert [row["calls"] for row in books.rows()] == [4, 4, 2]
    assert books.counters() == (10, 0)


@workflow.defn
class CountSignals:
    """Ends, or continues as new, as soon as its step is answered."""

    def __init__(self):
        self.count = 0

    @workflow.run
    async def run(self, runs_left: int, earlier: int) -> int:
        await ask(Job())
        if runs_left > 1:
            workflow.continue_as_new(args=[runs_left - 1, earlier + self.count])
        return earlier + self.count

    @workflow.signal
    def add(self):
        self.count += 1


@pytest.mark.parametrize("runs", [1, 3])
async def test_no_signal_is_lost_at_completion_or_continue_as_new(serve, meter, books, runs):
    runner = await serve(CountSignals)

    async def signal_until_closed():
        handle = await runner.start(CountSignals, runs, 0)
        latest, acknowledged = runner.client.get_workflow_handle(handle.id), 0
        while True:
            try:
                await latest.signal(CountSignals.add)
            except RPCError as error:
                if "already completed" in str(error):
                    return acknowledged, await handle.result()
                continue  # Refused while the run is closing, so not acknowledged.
            acknowledged += 1
            await asyncio.sleep(0.02)

    outcomes = [await signal_until_closed() for _ in range(6 // runs)]

    assert [counted for _, counted in outcomes] == [acknowledged for acknowledged, _ in outcomes]
    assert books.counters() == (6, 0)


async def test_the_commit_is_a_local_activity(runner):
    handle = await runner.start(Ask, Job(steps=2))
    await handle.result()

    assert len(await events(handle, "activity_task_scheduled")) == 2
    [marker] = await events(handle, "marker_recorded")
    assert "stepmeter.track_usage_batch" in str(marker)


@workflow.defn(sandboxed=False)
class Buggy:
    is_fixed = False

    @workflow.run
    async def run(self) -> None:
        await ask(Job())
        if not Buggy.is_fixed:
            raise KeyError("A bug, which fails the task and not the run.")
        await ask(Job())


async def test_a_run_goes_on_after_its_bug_is_fixed(serve, stand_in, books, monkeypatch):
    handle = await (await serve(Buggy)).start(Buggy)
    await until(lambda: events(handle, "workflow_task_failed"))

    monkeypatch.setattr(Buggy, "is_fixed", True)
    await handle.result()

    assert (len(stand_in.requests), books.counters()) == (2, (2, 0))


async def test_a_closed_runs_history_shows_its_credits_without_a_worker(runner, stand_in):
    stand_in.responder = lambda request: Answer("Hi", usage=Usage(1000, 200))
    handle = await runner.start(Ask, Job(steps=2))
    await handle.result()

    [marker] = await events(handle, "marker_recorded")

    [summary] = await runner.client.data_converter.decode([marker.user_metadata.summary])
    assert summary == "AI usage: 2 steps, 2,400 tokens, 2 credits"
