"""Guards, tracks and commits that wait together."""

import asyncio

import pytest

from stepmeter import QuotaExceeded
from stepmeter.db import batches, steps
from tests.ledger.steps import admit, charge, take_step
from tests.runner import until

strictly = pytest.mark.stepmeter(enforcement="strict")


def transactions(books, table):
    return len(books.sql(f"SELECT DISTINCT xmin::text FROM stepmeter.{table}"))


@strictly
async def test_calls_that_wait_together_share_a_transaction_and_get_their_own_replies(meter, books):
    payers = [f"org-{n % 3}" for n in range(30)]

    admissions = await asyncio.gather(*(admit(meter, payer, run_id=payer) for payer in payers))
    assert (len(books.holds()), transactions(books, "holds")) == (30, 1)
    await asyncio.gather(*(charge(meter, each, "x" * n) for n, each in enumerate(admissions)))
    assert (len(books.journal()), transactions(books, "journal")) == (30, 1)

    retries = [
        admit(meter, each.request.organization_id, step_key=each.request.step_key) for each in admissions
    ]
    assert [len(kept.answer.content["text"]) for kept in await asyncio.gather(*retries)] == [*range(30)]
    commits = [steps.commit_run(meter._store.database, run, "all") for run in ("org-0", "none", "org-1")]
    assert (await asyncio.gather(*commits), transactions(books, "usage_rows")) == ([10, 0, 10], 1)


@pytest.mark.stepmeter(enforcement="strict", plans={"free": {"credits": 4}})
async def test_guards_in_one_statement_see_each_others_holds(meter):
    outcomes = await asyncio.gather(*(admit(meter) for _ in range(20)), return_exceptions=True)

    assert [isinstance(each, QuotaExceeded) for each in outcomes] == [False] * 4 + [True] * 16


async def test_a_bad_entry_fails_alone(meter, books):
    books.sql("ALTER TABLE stepmeter.journal ADD CONSTRAINT bad CHECK (run_id <> 'bad')")
    admissions = [await admit(meter, run_id=run) for run in ("good", "bad", "good")]

    charges = await asyncio.gather(*(charge(meter, each) for each in admissions))

    assert ([each.is_new for each in charges], books.counters()) == ([True, False, True], (0, 2))
    books.sql("ALTER TABLE stepmeter.journal DROP CONSTRAINT bad")


@pytest.mark.stepmeter(enforcement="strict", database_pool_size=4, database_timeout_seconds=120)
async def test_locked_organizations_hold_up_nobody_else(meter, books):
    async def whole_run(payer):
        await take_step(meter, payer, run_id=payer)
        return await steps.commit_run(meter._store.database, payer, "all")

    locked = [f"locked-{n}" for n in range(6)]
    admissions = [await admit(meter, payer) for payer in locked]
    await take_step(meter, "locked-0", run_id="earlier")

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations FOR UPDATE")
        held_up = [*map(whole_run, locked), *(charge(meter, each) for each in admissions)]
        held_up.append(steps.commit_run(meter._store.database, "earlier", "all"))
        held_up = [asyncio.create_task(each) for each in held_up]
        assert await whole_run("acme") == 1
        await until(lambda: books.sql("SELECT FROM pg_locks WHERE NOT granted"))
        assert await whole_run("acme") == 1
        assert not any(each.done() for each in held_up)
    await asyncio.gather(*held_up)

    assert (books.counters(), books.holds(), await meter.audit()) == ((9, 6), [], [])


async def test_a_caller_that_leaves_takes_no_other_along(meter, books):
    await meter.organizations.create("acme")
    admissions = [await admit(meter) for _ in range(3)]

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations FOR UPDATE")
        first, *others = (asyncio.create_task(charge(meter, each)) for each in admissions)
        await until(lambda: books.sql("SELECT FROM pg_locks WHERE NOT granted"))
        first.cancel()

    assert [each.is_new for each in await asyncio.gather(*others)] == [True, True]


async def test_only_workflows_calls_gather_and_only_once_they_have_overlapped(meter, books, monkeypatch):
    for name in ("_GATHER_SECONDS", "_BUSY_SECONDS", "_PATIENCE_SECONDS"):
        monkeypatch.setattr(batches, name, 3600)
    ours = [await admit(meter, workflow_id="w") for _ in range(14)]
    direct = await admit(meter)
    for _ in range(3):
        await charge(meter, ours.pop())
    await asyncio.gather(charge(meter, ours.pop()), charge(meter, ours.pop()))

    for count, last in ((7, ours.pop()), (1, direct)):
        before, gathering = transactions(books, "journal"), []
        for _ in range(count):
            gathering.append(asyncio.create_task(charge(meter, ours.pop())))
            await meter.quota("acme").status()
        await asyncio.gather(*gathering, charge(meter, last))
        assert transactions(books, "journal") == before + 1
