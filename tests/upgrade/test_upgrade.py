"""Each release's data under this one, and the last release's workers on this schema."""

import asyncio
import uuid
from contextlib import asynccontextmanager
from dataclasses import replace

import pytest

from chaos.processes import Recipe, WorkerProcess, run_script
from chaos.releases import RELEASES
from stepmeter import ConfigurationError, InvalidRequest, Settings, Stepmeter
from stepmeter.db import schema
from tests.limits.calls import Customer
from tests.releases import each_release, unpacked
from tests.runner import Runner, until
from tests.upgrade import program
from tests.upgrade.program import Ask, Delegate

pytestmark = pytest.mark.stepmeter(**program.SETTINGS)


@pytest.fixture
def release():
    return RELEASES[-1]


@pytest.fixture
async def old(release, books, stepmeter_env, stepmeter_settings, stepmeter_temporal, tmp_path):
    """The release, which has made the test's database anew and filled it."""
    source = unpacked(release, tmp_path)
    books.sql("DROP SCHEMA stepmeter CASCADE")
    queue, settings = (
        f"test-{uuid.uuid4().hex}",
        program.SETTINGS | {"task_queue": stepmeter_settings.task_queue},
    )
    application, log = f"{program.__name__}:application", tmp_path / "log"
    recipe = Recipe(stepmeter_temporal.address, queue, stepmeter_env, settings, application, log, source)
    await run_script(recipe, f"{program.__name__}:fill")
    return recipe


@asynccontextmanager
async def working(recipe, client):
    worker = WorkerProcess(recipe)
    try:
        await worker.ready()
        yield Runner(client, recipe.task_queue)
    finally:
        worker.kill()


def part_of(new, old):
    """`new` without the fields that `old` lacks, since records may gain some."""
    if isinstance(old, dict):
        return {name: part_of(new[name], value) for name, value in old.items()}
    return [part_of(*pair) for pair in zip(new, old, strict=True)] if isinstance(old, list) else new


@each_release
async def test_its_database_opens_whole(release, old, meter, metered_client, books, stand_in):
    async with working(old, metered_client) as runner:
        await runner.run(Ask, "tiny", 1, False, id=(early := f"early-{uuid.uuid4().hex}"))
        lingering = await runner.start(Ask, "acme", 2, True)
        await until(lambda: books.counters()[1] == 2)
    await lingering.terminate()
    before = await run_script(old, f"{program.__name__}:read")
    with pytest.raises(ConfigurationError, match=f"revision {release.revision}"):
        await schema.check(meter._store.database)

    await meter.migrate()

    assert part_of(await program.read(meter), before) == before
    status = await meter.quota("acme").status()
    assert (status.used, status.pending, status.extra_remaining, before["audit"]) == (1012, 2, 38, [])
    await program.track(meter)
    assert (await meter.sweep(metered_client)).committed_steps == 2
    assert await meter.quota("acme").status() == replace(status, pending=0)
    opened = books.sql("SELECT kind, sum(credits) FROM stepmeter.entries GROUP BY kind")
    assert {row["kind"]: row["sum"] for row in opened} == {"opening": 38, "earlier_use": -(1012 + 1)}
    for organization, workflow_id in (("tiny", early), ("acme", lingering.id)):
        with pytest.raises(InvalidRequest, match=r"before the books were kept.* `grant`"):
            await meter.usage.refund(organization, workflow_id=workflow_id)
    async with working(replace(old, source=None), metered_client) as runner:
        assert await runner.run(Ask, "tiny", 5, False) == 2
        await runner.run(Ask, "keyed", 1, False)
    assert stand_in.requests[-1].key == program.OWN_KEY
    assert (sum(books.counters()), await meter.audit()) == (1012 + 3, [])


async def test_the_last_releases_worker_guards_tracks_commits_and_sweeps_on_the_new_schema(
    old, meter, metered_client, books, stand_in
):
    await meter.migrate()

    async with working(old, metered_client) as runner:
        assert await runner.run(Ask, "tiny", 2, False) == 2
        assert books.counters() == (1010 + 2, 0)
        assert await runner.run(Ask, "tiny", 5, False) == 1
        lingering = await runner.start(Ask, "acme", 2, True)
        await until(lambda: books.counters() == (1010 + 3, 2))
    await lingering.terminate()
    report = await run_script(old, f"{program.__name__}:sweep", old.address)

    assert (report["committed_steps"], books.counters(), len(stand_in.requests)) == (2, (1010 + 5, 0), 5)
    assert (books.holds(), await meter.audit()) == ([], [])
    seen = await run_script(old, f"{program.__name__}:read")
    assert part_of(await program.read(meter), seen) == seen


async def test_the_last_releases_worker_keeps_its_own_enforcement_beside_observing(
    old, meter, metered_client, stepmeter_env
):
    await meter.migrate()
    plans = {"tiny": {"credits": 3, "enforcement": "observe"}}
    async with Stepmeter(Settings.load(env=stepmeter_env, plans=plans)) as observing:
        assert await Customer(observing, "tiny").call(5) == 5

    async with working(old, metered_client) as runner:
        assert (await runner.run(Ask, "tiny", 1, False), await runner.run(Ask, "acme", 1, False)) == (0, 1)
    seen = await run_script(old, f"{program.__name__}:read")

    assert (seen["audit"], await meter.audit()) == ([], [])


async def test_what_the_last_release_does_on_the_new_schema_is_booked(old, meter, metered_client, books):
    await meter.migrate()

    await run_script(old, f"{program.__name__}:replace_the_grant")
    async with working(old, metered_client) as runner:
        parent = await runner.start(Delegate, "acme")
        await parent.result()
    await run_script(old, f"{program.__name__}:sweep", old.address)
    refund = await meter.usage.refund("acme", workflow_id=parent.id)
    seen = await run_script(old, f"{program.__name__}:forget_ann")

    booked = books.sql(
        "SELECT kind, sum(credits) FROM stepmeter.entries WHERE grant_id IS NOT NULL GROUP BY 1"
    )
    assert {row["kind"]: row["sum"] for row in booked} == {
        "opening": 40,
        "revocation": -40,
        "grant": 20,
        "charge": -3,
        "refund": 3,
    }
    assert (refund.credits, seen["acme"]["status"]["extra_remaining"]) == (3, 20)
    assert books.sql("SELECT DISTINCT user_id FROM stepmeter.entries") == [{"user_id": None}]
    assert (seen["audit"], await meter.audit()) == ([], [])


async def test_the_migration_rewrites_no_large_table_and_lets_steps_pass_while_it_waits(old, meter, books):
    files = "SELECT relfilenode FROM pg_class WHERE relname IN ('journal', 'usage_rows') ORDER BY relname"
    before = books.sql(files)

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.usage_rows")  # A long report.
        migrating = asyncio.create_task(meter.migrate())
        await until(lambda: books.sql("SELECT FROM pg_locks WHERE NOT granted"))
        await run_script(old, f"{program.__name__}:track")
        assert not migrating.done()
    await migrating

    assert (books.sql(files), await meter.audit()) == (before, [])
