"""Everything through PgBouncer in transaction mode."""

import asyncio
import os
import shutil
import subprocess
import tempfile
import time
from pathlib import Path
from urllib.parse import urlsplit

import pytest

from stepmeter.dev.ports import choose_port, is_listening
from tests.db.locks import locked
from tests.jobs import Ask, Job

PGBOUNCER = shutil.which("pgbouncer", path=f"{os.environ['PATH']}:/usr/sbin")

pytestmark = pytest.mark.skipif(PGBOUNCER is None, reason="pgbouncer is not installed")


@pytest.fixture
def stepmeter_env(stepmeter_env):
    direct, port = stepmeter_env["STEPMETER_DATABASE_URL"], choose_port()
    url = urlsplit(direct)
    with tempfile.TemporaryDirectory() as folder:
        Path(folder).chmod(0o755)  # PgBouncer refuses to run as root.
        Path(folder, "users").write_text(f'"{url.username}" "{url.password}"')
        Path(folder, "pgbouncer.ini").write_text(
            f"[databases]\n* = host=127.0.0.1 port={url.port}\n"
            f"[pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\n"
            "auth_type = scram-sha-256\nauth_file = users\n"
            # A reset after every transaction, so that nothing can lean on session state unnoticed.
            "pool_mode = transaction\ndefault_pool_size = 2\nserver_reset_query_always = 1\n"
        )
        command = [PGBOUNCER, "-q", *(["-u", "nobody"] if os.geteuid() == 0 else []), "pgbouncer.ini"]
        pooler = subprocess.Popen(command, cwd=folder)
        try:
            while not is_listening(port):
                assert pooler.poll() is None, "PgBouncer did not start"
                time.sleep(0.02)
            yield stepmeter_env | {"STEPMETER_DATABASE_URL": direct.replace(f":{url.port}/", f":{port}/")}
        finally:
            pooler.kill()
            pooler.wait()


@pytest.mark.stepmeter(enforcement="strict")
async def test_migration_steps_and_reports_work_through_a_pooler(meter, serve, books):
    books.sql("DROP SCHEMA stepmeter CASCADE")
    await meter.migrate()
    runner = await serve()

    await asyncio.gather(*(runner.run(Ask, Job(steps=5, attempts=1)) for _ in range(6)))
    await meter.sweep(runner.client)

    assert (await meter.quota("acme").status()).used == 30
    assert ((await meter.usage.stats_by_period("acme")).totals.credits, await meter.audit()) == (30, [])


@pytest.mark.stepmeter(database_timeout_seconds=300)
async def test_waiters_on_a_locked_organization_leave_a_poolers_connections_to_others(meter, stepmeter_env):
    for name in ("acme", "globex"):
        await meter.organizations.create(name)

    # This takes one of the pooler's two connections.
    with locked(stepmeter_env, "acme"):
        grants = [asyncio.create_task(meter.quota("acme").grant(1)) for _ in range(10)]
        await meter.quota("globex").grant(1)
        assert (await meter.quota("globex").status()).remaining == 101
    await asyncio.gather(*grants)

    assert (await meter.quota("acme").status()).remaining == 110
