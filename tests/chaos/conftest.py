import asyncio
import uuid
from dataclasses import replace

import pytest

from chaos.processes import Recipe, WorkerProcess
from tests.runner import Runner

URL = "STEPMETER_DATABASE_URL"


class Fleet(Runner):
    """Worker processes on one task queue."""

    def __init__(self, client, recipe):
        super().__init__(client, recipe.task_queue)
        self.recipe = recipe
        self.workers = []

    async def add(self, count=1):
        """Each is known to PostgreSQL by its number."""
        url, numbers = self.recipe.env[URL], range(len(self.workers), len(self.workers) + count)
        envs = [self.recipe.env | {URL: f"{url}?application_name=worker-{number}"} for number in numbers]
        added = [WorkerProcess(replace(self.recipe, env=env)) for env in envs]
        self.workers += added
        await asyncio.gather(*(worker.ready() for worker in added))


@pytest.fixture
def fleet(request, metered_client, stepmeter_env, stepmeter_settings, stepmeter_temporal, tmp_path):
    queue, log = f"test-{uuid.uuid4().hex}", tmp_path / "workers.log"
    settings = stepmeter_settings.model_dump(include={"task_queue", "sweep_interval_seconds"})
    for marker in reversed(list(request.node.iter_markers("stepmeter"))):
        settings |= marker.kwargs
    application = "tests.chaos.application:application"
    recipe = Recipe(stepmeter_temporal.address, queue, stepmeter_env, settings, application, log)
    fleet = Fleet(metered_client, recipe)
    yield fleet
    for worker in fleet.workers:
        worker.kill()
