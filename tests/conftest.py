import uuid
from contextlib import AsyncExitStack

import psycopg
import pytest
from psycopg.rows import dict_row
from temporalio.worker import Worker
from temporalio.worker.workflow_sandbox import SandboxRestrictions

from stepmeter.core.encryption import generate_key
from tests import jobs
from tests.books import Books
from tests.relay import Relay
from tests.runner import Runner

pytest_plugins = ["stepmeter.testing.fixtures", "tests.skips"]

# The sandbox imports a workflow's module anew for each run. Importing pytest anew too would cost far more.
SandboxRestrictions.default.passthrough_modules.update(
    ("pytest", "_pytest", "tests.books", "tests.relay", "tests.runner")
)


@pytest.fixture(scope="session")
def database_admin(stepmeter_postgres):
    with psycopg.connect(stepmeter_postgres.url, autocommit=True) as connection:
        yield connection


@pytest.fixture
def stepmeter_env(database_admin, stepmeter_postgres, stand_in):
    """As the public fixture, but on one connection for all tests, since ours never restart this server."""
    name = f"test_{uuid.uuid4().hex}"
    database_admin.execute(f"CREATE DATABASE {name} TEMPLATE stepmeter_template STRATEGY FILE_COPY")
    yield {
        "STEPMETER_DATABASE_URL": stepmeter_postgres.url_for(name),
        "STEPMETER_ENCRYPTION_KEYS": generate_key(),
        "STRIPE_WEBHOOK_SECRET": "whsec_stand_in",
        **stand_in.env,
    }
    database_admin.execute(f"DROP DATABASE {name} WITH (FORCE)")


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


@pytest.fixture
async def relay(stepmeter_postgres):
    """Stands in front of PostgreSQL, so that a test can cut the connection."""
    async with Relay(stepmeter_postgres.port) as relay:
        yield relay
