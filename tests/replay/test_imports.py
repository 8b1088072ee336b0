"""Workers replay each other's runs, whether or not they have imported a `@metered` activity's module."""

import asyncio
import json
import os
import shutil
import sys
from contextlib import suppress
from datetime import timedelta

import pytest
from temporalio import activity, workflow
from temporalio.client import WorkflowHistory
from temporalio.exceptions import ActivityError, FailureError
from temporalio.worker import Replayer, Worker

from chaos.releases import RELEASES
from stepmeter import InvalidRequest, StepmeterPlugin, bill_to
from tests.releases import each_release, unpacked
from tests.replay import studio
from tests.replay.studio import ACTIVITIES, JOBS, Studio, histories, importing, replay
from tests.runner import events, until


async def test_a_run_replays_with_and_without_the_import(serve, meter, books):
    runner = await serve(Studio, activities=ACTIVITIES)

    for history in (await histories(runner.client, runner.task_queue, JOBS)).values():
        for is_imported in (True, False):
            await replay(meter, history, is_imported)

    assert sum(books.counters()) == 2 * 4


async def test_a_worker_without_the_import_finishes_a_step_that_another_began(
    serve, meter, metered_client, books
):
    runner = await serve(Studio, max_cached_workflows=0)
    run = await runner.start(Studio, "long", task_timeout=timedelta(minutes=1))
    await until(lambda: events(run, "activity_task_scheduled"))

    with importing(False):
        async with Worker(metered_client, task_queue="later", activities=ACTIVITIES):
            assert await run.result() == 1_600_000

    for is_imported in (True, False):
        await replay(meter, await run.fetch_history(), is_imported)
    assert sum(books.counters()) == 1


@workflow.defn(sandboxed=False)
class Desk:
    """It has no payer of its own, so whoever sends the update pays."""

    is_done = False

    @workflow.run
    async def run(self) -> None:
        await workflow.wait_condition(lambda: self.is_done)

    @workflow.update
    async def start(self, name: str) -> None:
        await workflow.execute_activity(name, **studio.ONCE)
        self.is_done = True


@pytest.mark.parametrize(("name", "steps"), [("rest", 0), ("draw", 1)])
async def test_a_named_activity_that_a_sender_pays_for_leaves_no_marker(serve, meter, books, name, steps):
    runner = await serve(Desk, activities=ACTIVITIES)
    with importing(False):
        run = await runner.start(Desk, task_timeout=timedelta(minutes=1))
        with bill_to("acme"):
            await run.execute_update(Desk.start, name)
        await run.result()

    assert (await events(run, "marker_recorded"), len(books.journal())) == ([], steps)
    for is_imported in (True, False):
        with importing(is_imported):
            replayer = Replayer(workflows=[Desk], plugins=[StepmeterPlugin(meter)])
            await replayer.replay_workflow(await run.fetch_history())


@activity.defn(name="draw")
async def declared_draw(size: int = 1) -> str:
    """What a workflow's worker may import in place of the activity itself."""
    raise NotImplementedError


@workflow.defn(sandboxed=False)
class Unpaid:
    @workflow.run
    async def run(self, way: str) -> list[str]:
        start = workflow.start_local_activity if way == "local" else workflow.start_activity
        endings = []
        for _ in range(2):
            try:
                await start(declared_draw if way == "declared" else "draw", 1, **studio.ONCE)
            except FailureError as error:
                endings.append(type(InvalidRequest.find(error)).__name__)
            await workflow.execute_activity("rest", **studio.ONCE)
        return endings


@pytest.mark.parametrize("was_imported", [True, False])
async def test_an_activity_with_no_payer_replays_with_and_without_the_import(serve, meter, was_imported):
    runner = await serve(Unpaid, activities=ACTIVITIES, max_cached_workflows=0)
    with importing(was_imported):
        options = {"task_timeout": timedelta(minutes=1)}
        runs = [await runner.start(Unpaid, way, **options) for way in ("named", "local", "declared")]
        assert [await run.result() for run in runs] == [["InvalidRequest"] * 2] * 3

    for run in runs:
        for is_imported in (True, False):
            with importing(is_imported):
                replayer = Replayer(workflows=[Unpaid], plugins=[StepmeterPlugin(meter)])
                await replayer.replay_workflow(await run.fetch_history())


@workflow.defn(sandboxed=False)
class Errands:
    @workflow.run
    async def run(self) -> None:
        for _ in range(3):
            await workflow.execute_activity("rest", **studio.ONCE)
            with suppress(ActivityError):
                await workflow.execute_activity("run_in_another_process", **studio.NOBODY)


async def test_only_an_activity_of_another_process_leaves_a_marker_and_it_needs_no_plugin(serve):
    run = await (await serve(Errands, activities=ACTIVITIES)).start(Errands)
    await run.result()

    assert len(await events(run, "marker_recorded")) == 1
    await Replayer(workflows=[Errands]).replay_workflow(await run.fetch_history())


@each_release
async def test_a_releases_runs_replay_with_either_import_and_the_last_one_replays_ours(
    release, serve, meter, stepmeter_env, stepmeter_temporal, tmp_path
):
    root, file, jobs, ours = unpacked(release, tmp_path), tmp_path / "histories.json", JOBS, {}
    shutil.copy(studio.__file__, root)
    if release == RELEASES[-1]:
        runner = await serve(Studio, activities=ACTIVITIES)
        # That release failed an update for a typo, and went on with the run.
        jobs, ours = (*JOBS, "typo"), await histories(runner.client, runner.task_queue, JOBS)
    file.write_text(json.dumps([(is_imported, each.to_json()) for (_, is_imported), each in ours.items()]))

    process = await asyncio.create_subprocess_exec(
        *(sys.executable, "studio.py", stepmeter_temporal.address, file, release.version, *jobs),
        cwd=root,
        env=stepmeter_env | {"PATH": os.environ["PATH"]},
    )

    try:
        assert await asyncio.wait_for(process.wait(), 120) == 0
    finally:
        if process.returncode is None:
            process.kill()
    for job, was_imported, text in json.loads(file.read_text()):
        # Their histories do not say whether these activities, which gave no receipt, were taken for steps.
        is_ambiguous = job in ("refused", "awaited_late", "unpaid") or (job, was_imported) == (
            "timed_out",
            False,
        )
        for is_imported in (was_imported,) if is_ambiguous else (True, False):
            await replay(meter, WorkflowHistory.from_json(job, text), is_imported)
