"""The books' entries: which credits paid for what. The plan has 3 credits, and starts on 10 January 2027."""

import json
import logging
from decimal import Decimal

import psycopg
import pytest

from stepmeter import InvalidRequest
from stepmeter.db.books import catch_up
from stepmeter.records import Balance
from tests.billing.account import day
from tests.books import spend
from tests.ledger.runs import Run

pytestmark = pytest.mark.stepmeter(plans={"free": {"credits": 3}})


@pytest.fixture
async def quota(meter, books):
    books.set_clock(day(1, 10))
    await meter.organizations.create("acme")
    yield meter.quota("acme")


def entries(books, columns, kind="charge"):
    rows = books.sql(f"SELECT {columns} FROM stepmeter.entries WHERE kind = %s", kind)
    return sorted((tuple(row.values()) for row in rows), key=repr)


def story_of(books, grant):
    """A grant's entries, each with its month."""
    statement = """
        SELECT to_char(recorded_at AT TIME ZONE 'UTC', 'Mon'), kind, credits FROM stepmeter.entries
        WHERE grant_id = %s ORDER BY recorded_at, kind"""
    return [tuple(row.values()) for row in books.sql(statement, grant.id)]


async def test_a_run_makes_one_entry_for_each_source_that_paid(meter, quota, books):
    lasting, expiring = await quota.grant(2), await quota.grant(2, expires_at=day(2, 5))
    run = Run(meter, user="ann", budgets={"scope": 100})
    in_flight = [await run.admit(credits=2) for _ in range(4)]

    for entry in in_flight:
        await run.track(entry)
    assert await meter.audit() == []
    await run.commit()

    assert entries(books, "source, grant_id, credits, calls") == [
        ("allowance", None, -3, 2),
        ("grant", lasting.id, -2, 1),
        ("grant", expiring.id, -2, 1),
        ("uncovered", None, -1, 0),
    ]
    labels = "DISTINCT user_id, provider, model, workflow_id, run_id, budgets, root_run_id"
    assert entries(books, labels) == [("ann", "studio", "paint", b"ticket", run.id, ["scope"], None)]
    assert await meter.audit() == []


async def test_steps_are_folded_by_model_and_by_the_day_on_which_they_were_recorded(meter, quota, books):
    await quota.upgrade_to_paid(-1)
    run = Run(meter)
    await run.call(3)
    await run.call(2, model="sketch", credits=0)
    late = await run.admit()
    books.set_clock(day(1, 11))
    await run.track(late)
    await run.commit()

    days = "model, extract(day FROM recorded_at AT TIME ZONE 'UTC')::int"
    assert entries(books, f"{days}, source, is_unlimited, credits, calls") == [
        ("paint", 10, "allowance", True, -3, 3),
        ("paint", 11, "allowance", True, -1, 1),
        ("sketch", 10, None, None, 0, 2),
    ]


async def test_a_child_names_its_outermost_workflow_and_on_an_old_worker_its_first_run(meter, quota, books):
    parent = Run(meter)
    await Run(meter, "new", root=parent).complete()
    old = Run(meter, "old", root=parent)
    await old.track({name: value for name, value in (await old.admit()).items() if name != "root"})
    await old.commit()

    assert entries(books, "workflow_id, root_workflow_id, root_run_id") == [
        (b"new", b"ticket", parent.id),
        (b"old", None, parent.id),
    ]


async def test_an_expiry_is_dated_when_it_came_and_late_use_reverses_it_in_the_present(meter, quota, books):
    grant, run = await quota.grant(4, expires_at=day(1, 31)), Run(meter)
    await run.complete(4)
    late = await run.admit()

    books.set_clock(day(2, 2))
    await run.track(late)
    await run.commit()
    await quota.revoke(grant.id)
    await catch_up(meter._store.database, day(2, 2))

    assert story_of(books, grant) == [
        *[("Jan", "grant", 4), ("Jan", "charge", -1), ("Jan", "expiry", -3)],
        *[("Feb", "charge", -1), ("Feb", "expiry", 1)],
    ]
    assert await meter.audit() == []


async def test_an_expiry_that_nothing_follows_is_booked_once(meter, quota, books):
    grant = await quota.grant(4, expires_at=day(1, 31))

    for moment in (day(1, 30), day(3, 1), day(3, 2)):
        await catch_up(meter._store.database, moment)

    assert story_of(books, grant) == [("Jan", "grant", 4), ("Jan", "expiry", -4)]


async def test_a_revocation_counts_only_unspent_credits_and_can_be_restored(meter, quota, books):
    grant = await quota.grant(10)
    await spend(meter, 7)

    for revoked in (10, 8, 0):
        books.sql("UPDATE stepmeter.grants SET revoked = %s", revoked)

    assert [credits for _, kind, credits in story_of(books, grant) if kind == "revocation"] == [-6, 6]
    assert await meter.audit() == []


async def test_an_entry_can_lose_its_user_and_nothing_else(meter, quota, books):
    await Run(meter, user="ann").complete(credits=0)
    await Run(meter, user="bob").complete()

    await meter.organizations.forget_user("acme", "ann")

    assert entries(books, "user_id, credits") == [("bob", -1), (None, 0)]
    with pytest.raises(psycopg.errors.RestrictViolation):
        books.sql("UPDATE stepmeter.entries SET credits = 0, user_id = NULL")


async def test_a_step_that_the_allowance_covers_touches_none_of_the_books_tables(meter, quota, books):
    await quota.grant(5)
    entry = await Run(meter).admit()
    question = {**entry, "budgets": {}, "platform_only": True, "platform_serves": True, "least_credits": 1}
    counts = (
        "SELECT relname, seq_scan + coalesce(idx_scan, 0) + n_tup_ins AS uses FROM pg_stat_xact_user_tables"
    )

    with books.connection.transaction():
        before = {row["relname"]: row["uses"] for row in books.sql(counts)}
        books.sql("SELECT stepmeter.guard(%s, %s)", json.dumps(question), meter._store.rules)
        books.sql("SELECT stepmeter.track(%s, NULL, %s)", json.dumps(entry), meter._store.rules)
        touched = {row["relname"] for row in books.sql(counts) if row["uses"] != before[row["relname"]]}

    assert "journal" in touched
    assert touched <= {"organizations", "periods", "journal", "charged_steps", "given_up_steps", "holds"}


async def test_the_status_lists_each_source_in_the_order_of_spending(meter, quota):
    lasting, expiring = await quota.grant(5), await quota.grant(2, expires_at=day(2, 5))
    await spend(meter, 4)

    status = await quota.status()

    assert (status.used, status.allowance_used, status.remaining) == (4, 3, 6)
    assert status.balances == (
        Balance("allowance", 0, status.period_end, None, None),
        Balance("grant", 1, day(2, 5), None, expiring.id),
        Balance("grant", 5, None, None, lasting.id),
    )


async def test_a_grant_keeps_what_was_paid_for_it(quota):
    await quota.grant(10, amount=Decimal("49.90"), currency="USD")
    await quota.grant(10, amount=Decimal("900"), currency="jpy")
    wrong = [(Decimal(5), None), (None, "usd"), (4.9, "usd"), (Decimal(-1), "usd"), (Decimal(5), "dollars")]
    for amount, currency in [*wrong, (Decimal("0.5"), "jpy"), (Decimal("NaN"), "usd")]:
        with pytest.raises(InvalidRequest, match=r"amount|currency"):
            await quota.grant(10, amount=amount, currency=currency)

    prices = [(each.amount, each.currency) for each in await quota.grants()]
    assert prices == [(900, "jpy"), (Decimal("49.90"), "usd")]


async def test_a_grant_key_that_is_reused_with_other_values_warns_of_the_difference(quota, caplog):
    first = await quota.grant(100, idempotency_key="welcome")

    with caplog.at_level(logging.WARNING, "stepmeter"):
        assert await quota.grant(100, idempotency_key="welcome", reason="Retried") == first
        assert caplog.messages == []
        assert await quota.grant(5000, idempotency_key="welcome") == first

    [warning] = caplog.messages
    assert f"grant {first.id}, whose `credits` is 100, not 5000" in warning
