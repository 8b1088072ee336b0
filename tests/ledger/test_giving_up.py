"""Giving up on a step and charging it: whichever comes first holds."""

import asyncio
import time
import uuid
from datetime import UTC, datetime, timedelta

import pytest

from stepmeter import StepmeterError
from stepmeter.db import steps
from tests.ledger.steps import admit, charge, take_step

pytestmark = pytest.mark.stepmeter(plans={"free": {"credits": 1000}})


async def test_a_race_charges_exactly_the_answers_that_it_finds(meter, books):
    ledger = meter._ledger()
    admissions = [await admit(ledger, started_at=1) for _ in range(200)]

    async def race(number, admission):
        charging = asyncio.create_task(charge(ledger, admission))
        await asyncio.sleep(number % 10 / 2000)
        kept = await ledger[1].give_up("acme", admission.request.step_key, 2)
        await asyncio.gather(charging, return_exceptions=True)
        return kept

    found = [await race(*each) for each in enumerate(admissions)]

    assert {uuid.UUID(each.step_key) for each in found if each} == {
        row["step_key"] for row in books.journal()
    }


async def test_an_answer_that_a_workflow_has_found_outlasts_a_completion_that_is_turned_down(meter, books):
    """The search is a local activity, so it runs again if its workflow task times out after the commit."""
    journal = meter._ledger()[1]
    found, delivered = [(await take_step(meter, started_at=1)).step_key for _ in range(2)]
    assert await journal.give_up("acme", found, 2)
    [run_id] = {row["run_id"] for row in books.journal()}

    await steps.commit_run(meter._store.database, run_id, "remote")

    assert await journal.kept("acme", delivered) is None
    assert (await journal.give_up("acme", found, 2)).answer.content == {"text": "Hello"}
    await steps.commit_run(meter._store.database, run_id, "all")
    assert await journal.kept("acme", found) is None


async def test_only_earlier_attempts_are_given_up_and_the_sweep_forgets_them(meter, metered_client, books):
    journal, key, now = meter._ledger()[1], uuid.uuid4().hex, time.time()
    for moment in (now, now - 60):
        assert await journal.give_up("acme", key, moment) is None

    with pytest.raises(StepmeterError, match="outlived"):
        await admit(meter, step_key=key, started_at=now - 1)
    assert (await take_step(meter, step_key=key, started_at=now)).is_new

    for days, left in ((29, 1), (31, 0)):
        books.set_clock(datetime.now(UTC) + timedelta(days=days))
        await meter.sweep(metered_client)
        assert len(books.sql("TABLE stepmeter.given_up_steps")) == left


@pytest.mark.parametrize("is_given_up_first", [False, True])
async def test_an_answer_that_is_recorded_late_is_found_or_free(meter, books, is_given_up_first):
    ledger = meter._ledger()
    journal = ledger[1]
    books.fill_the_disk()
    key = (await take_step(ledger, started_at=1)).step_key
    if is_given_up_first:
        await journal.give_up("acme", key, 2)
    books.free_the_disk()

    await journal.late.catch_up("acme")

    kept = await journal.give_up("acme", key, 2)
    assert (kept and kept.answer.content, len(books.journal())) == (
        (None, 0) if is_given_up_first else ({"text": "Hello"}, 1)
    )
