"""Runs on the code of the last release: as a worker on a task queue, or as a replayer of histories."""

import asyncio
import json
import sys

from temporalio.client import Client, WorkflowHistory
from temporalio.worker import Replayer, Worker

from stepmeter import Settings, Stepmeter, StepmeterPlugin
from tests import jobs


async def main(address, task_queue):
    async with Stepmeter(Settings.load(task_queue=task_queue, sweep_interval_seconds=0)) as meter:
        plugins = [StepmeterPlugin(meter)]
        async with Worker(await Client.connect(address, plugins=plugins), task_queue=task_queue):
            print("It is up.", flush=True)
            while line := await asyncio.to_thread(sys.stdin.readline):
                history = WorkflowHistory.from_json("replayed", json.loads(line))
                await Replayer(workflows=jobs.ALL, plugins=plugins).replay_workflow(history)
                print("It replays.", flush=True)


if __name__ == "__main__":
    asyncio.run(main(*sys.argv[1:]))
