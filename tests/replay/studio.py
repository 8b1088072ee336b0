"""Workflows with `@metered` activities. As a script, it runs and replays them on a release's code."""

import asyncio
import functools
import json
import sys
import uuid
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from unittest import mock

from temporalio import activity, workflow
from temporalio.client import Client, WorkflowFailureError, WorkflowHistory, WorkflowUpdateFailedError
from temporalio.common import RetryPolicy
from temporalio.exceptions import ActivityError, FailureError
from temporalio.worker import Replayer, Worker

from stepmeter import QuotaExceeded, Settings, Stepmeter, StepmeterPlugin, bill_to, llm_step, metered

JOBS = ("answered", "wrapped", "side_by_side", "refused", "timed_out", "awaited_late", "unpaid")
ONCE = {"start_to_close_timeout": timedelta(seconds=30), "retry_policy": RetryPolicy(maximum_attempts=1)}
NOBODY = {"task_queue": "nobody", "schedule_to_close_timeout": timedelta(milliseconds=50)}


@metered
@activity.defn
async def draw(size: int = 1) -> str:
    return "x" * size


def logged(function):
    @functools.wraps(function)
    async def wrapper():
        return await function()

    return wrapper


@activity.defn
@logged
@metered
async def draw_wrapped() -> str:
    return "x"


@metered(credits=1000)
@activity.defn
async def draw_in_gold() -> None:
    pass


@activity.defn
async def rest() -> None:
    pass


ACTIVITIES = [draw, draw_wrapped, draw_in_gold, rest]


@workflow.defn(sandboxed=False)
class Studio:
    """It names its activities, as a workflow does whose worker need not import them."""

    result, may_end = None, False

    @workflow.run
    async def run(self, job: str) -> int:
        if job == "awaited_late":
            with bill_to("acme"):
                drawing = workflow.execute_activity("draw", **ONCE)
            return len(await drawing)
        if job == "unpaid":
            with suppress(FailureError):
                await workflow.execute_activity("draw", **ONCE)
            await workflow.sleep(0.01)
            return 0
        with bill_to("acme"):
            return await getattr(self, job)() or 0

    async def answered(self):
        await workflow.execute_activity("draw", **ONCE)

    async def wrapped(self):
        await workflow.execute_activity("draw_wrapped", **ONCE)

    async def side_by_side(self):
        async def one():
            await workflow.execute_local_activity("draw", **ONCE)
            await workflow.execute_activity("rest", **ONCE)

        async def other():
            await workflow.start_local_activity("rest", **ONCE)
            await workflow.sleep(0.01)

        await asyncio.gather(one(), other())

    async def refused(self):
        try:
            await workflow.execute_activity("draw_in_gold", **ONCE)
        except QuotaExceeded:
            await workflow.sleep(0.01)
        except ActivityError:
            await workflow.execute_activity("rest", **ONCE)

    async def timed_out(self):
        for name in ("draw", "a step", "rest", "draw"):
            try:
                if name == "a step":
                    await llm_step("Hi", model="openai:gpt-6-luna", **NOBODY)
                else:
                    await workflow.execute_activity(name, **NOBODY)
            except FailureError:
                pass

    async def typo(self):
        self.result = await llm_step("Hi", model="openai:gpt-6-luna")
        await workflow.wait_condition(lambda: self.may_end)
        await workflow.sleep(0.01)

    @workflow.update
    async def read(self) -> str:
        await workflow.wait_condition(lambda: self.result)
        return self.result.txt

    @workflow.signal
    def end(self) -> None:
        self.may_end = True

    async def long(self):
        return len(await workflow.execute_activity("draw", 1_600_000, task_queue="later", **ONCE))


@contextmanager
def importing(is_imported):
    """Leaves a worker's workflows with what they would know without the activities' module."""
    marks = sys.modules[metered.__module__]
    marks.is_metered("draw")
    with mock.patch.object(marks, "_names", marks._names if is_imported else type(marks._names)()):
        yield


async def history_of(client, task_queue, job):
    options = {"id": uuid.uuid4().hex, "task_queue": task_queue, "task_timeout": timedelta(minutes=1)}
    run = await client.start_workflow(Studio.run, job, **options)
    if job == "typo":
        with suppress(WorkflowUpdateFailedError):
            await run.execute_update(Studio.read)
        await run.signal(Studio.end)
    with suppress(WorkflowFailureError):  # Release 0.1 could not run every job.
        await run.result()
    return await run.fetch_history()


async def histories(client, task_queue, jobs, imports=(True, False)):
    """By job, and by whether the worker had imported the activities."""
    made = {}
    for is_imported in imports:
        with importing(is_imported):
            ran = await asyncio.gather(*(history_of(client, task_queue, job) for job in jobs))
        made |= {(job, is_imported): history for job, history in zip(jobs, ran, strict=True)}
    return made


async def replay(meter, history, is_imported):
    with importing(is_imported):
        await Replayer(workflows=[Studio], plugins=[StepmeterPlugin(meter)]).replay_workflow(history)


async def main(address, path, version, *jobs):
    """Replays the histories in the file, and puts this release's own in their place."""
    queue, file = uuid.uuid4().hex, Path(path)
    async with Stepmeter(Settings.load(task_queue=queue, sweep_interval_seconds=0)) as meter:
        for is_imported, text in json.loads(await asyncio.to_thread(file.read_text)):
            await replay(meter, WorkflowHistory.from_json("ours", text), is_imported)
        client = await Client.connect(address, plugins=[StepmeterPlugin(meter)])
        async with Worker(client, task_queue=queue, workflows=[Studio], activities=ACTIVITIES):
            # Release 0.1 refused the activity unless the workflow's worker had imported it.
            made = await histories(client, queue, jobs, (True,) if version == "0.1.0" else (True, False))
    await asyncio.to_thread(
        file.write_text, json.dumps([(*key, each.to_json()) for key, each in made.items()])
    )


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
