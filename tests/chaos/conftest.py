import asyncio
import uuid

import pytest

from chaos.processes import Recipe, WorkerProcess
from tests.chaos.application import application
from tests.runner import Runner


class Fleet(Runner):
    """Worker processes on one task queue."""

    def __init__(self, client, recipe):
        super().__init__(client, recipe.task_queue)
        self.recipe = recipe
        self.workers = []

    async def add(self, count=1):
        added = [WorkerProcess(self.recipe) for _ in range(count)]
        self.workers += added
        await asyncio.gather(*(worker.ready() for worker in added))


@pytest.fixture
def fleet(metered_client, stepmeter_settings, stepmeter_temporal, tmp_path):
    queue, log = f"test-{uuid.uuid4().hex}", tmp_path / "workers.log"
    fleet = Fleet(
        metered_client, Recipe(stepmeter_temporal.address, queue, stepmeter_settings, application, log)
    )
    yield fleet
    for worker in fleet.workers:
        worker.kill()
