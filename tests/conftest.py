import uuid
from contextlib import AsyncExitStack

import psycopg
import pytest
from psycopg.rows import dict_row
from temporalio.worker import Worker
from temporalio.worker.workflow_sandbox import SandboxRestrictions

from tests import jobs
from tests.books import Books
from tests.runner import Runner

pytest_plugins = ["stepmeter.testing.fixtures", "tests.skips"]

# The sandbox imports a workflow's module anew for each run. Importing pytest anew too would cost far more.
SandboxRestrictions.default.passthrough_modules.update(
    ("pytest", "_pytest", "tests.books", "tests.relay", "tests.runner")
)


@pytest.fixture
def books(stepmeter_env):
    """The test's database, read with plain SQL."""
    url = stepmeter_env["STEPMETER_DATABASE_URL"]
    with psycopg.connect(url, autocommit=True, row_factory=dict_row) as connection:
        yield Books(connection)


@pytest.fixture
async def serve(metered_client):
    """Starts a worker on a new task queue for the rest of the test, and returns its `Runner`."""
    async with AsyncExitStack() as stack:

        async def start(*classes, client=metered_client, **options):
            queue = f"test-{uuid.uuid4().hex}"
            worker = Worker(client, task_queue=queue, workflows=classes or jobs.ALL, **options)
            await stack.enter_async_context(worker)
            return Runner(client, queue)

        yield start


@pytest.fixture
async def runner(serve):
    """A running worker with the workflows of `tests.jobs`."""
    return await serve()
