"""Every source, limit and way of charging at once, through refunds, resets, forgetting and deletion."""

import uuid
from contextlib import suppress
from dataclasses import replace
from decimal import Decimal

import pytest

from stepmeter import QuotaExceeded
from stepmeter.db import waiters
from stepmeter.ledger import keys
from stepmeter.ledger.attempt import Caller
from stepmeter.ledger.step import Origin
from stepmeter.workflows.payer import payer_within
from tests.books import spend
from tests.ledger.runs import Run
from tests.ledger.sources.customer import noon, pro
from tests.limits.calls import answer

USER = "ada-lovelace"
EVERY_RULE = pro(
    rollover={"months": 2},
    refills=[{"credits": 2, "every": "day"}, {"credits": 3, "every": "month", "models": ["app:*"]}],
    caps=[{"credits": 500, "per": "week", "each": "user"}, {"calls": 50, "per": "month"}],
    concurrent_calls=3,
)


def with_every_rule(**settings):
    return pytest.mark.stepmeter(**EVERY_RULE, **settings)


async def export(meter, quantity, key):
    labels = {"user_id": USER, "team": "sales", "idempotency_key": key}
    async with meter.spend("acme", "app:export", quantity=quantity, **labels):
        pass


async def use_every_source(acme, meter):
    """In February: 4 first, 2 + 3 of refills, 10 rolled, 10 of the allowance, and 5 of a grant of 8."""
    await acme.at(2, 11).quota.grant(4, first=True, models=["app:*"], expires_at=noon(2, 20))
    await acme.quota.grant(8, amount=Decimal(8), currency="usd")
    await acme.quota.set_team_budget(34, team="sales")
    await export(meter, 34, "everything")


@pytest.mark.parametrize(
    "enforcement",
    [pytest.param(each, marks=with_every_rule(enforcement=each)) for each in ("soft", "strict", "off")],
)
async def test_a_refund_on_the_same_day_puts_every_source_and_the_teams_budget_back(acme, meter, enforcement):
    await use_every_source(acme, meter)
    used = {"grant": 9, "refill": 5, "rollover": 10, "allowance": 10}
    assert (await meter.usage.statement("2027-02")).used_by_source == used

    refund = await meter.usage.refund("acme", idempotency_key="everything")

    assert (refund.credits, refund.granted) == (34, 0)
    assert [left for _, left in await acme.balances()] == [4, 2, 3, 10, 10, 8]
    assert [each.used for each in await acme.quota.team_budgets()] == [0]
    assert [each.used for each in (await acme.quota.status(user_id=USER)).caps] == [34, 1]
    statement = await meter.usage.statement("2027-02", "acme")
    assert (statement.used, statement.closing, statement.unspent) == (0, 12, {"usd": 8})
    assert {each.team for each in await acme.quota.entries() if each.kind == "refund"} == {"sales"}


@with_every_rule(enforcement="strict")
async def test_a_refund_after_a_reset_and_an_expiry_replaces_only_what_has_lapsed(acme, meter):
    await use_every_source(acme, meter)
    await acme.at(2, 21).quota.reset()
    await meter.organizations.forget_user("acme", USER)

    refund = await meter.usage.refund("acme", idempotency_key="everything")

    assert (refund.credits, refund.granted) == (34, 4 + 2 + 3 + 10)
    granted = {(each.models, each.credits) for each in await acme.quota.grants() if each.reason == "a refund"}
    assert granted == {(("app:*",), 4 + 3), (None, 2 + 10)}
    assert await acme.remaining() == 2 + 10 + 10 + 8 + 12
    statement = await meter.usage.statement("2027-02")
    assert (statement.added, statement.used, statement.expired, statement.closing) == (31, 0, 4, 27)


@with_every_rule(self_hosted=True)
async def test_a_self_hosted_installation_books_and_refunds_usage_and_spends_no_source(acme, meter):
    await use_every_source(acme, meter)
    await export(meter, 1000, "more than any limit")
    await spend(meter, 7, idempotency_key="tracked")

    refunds = [await meter.usage.refund("acme", idempotency_key=key) for key in ("everything", "tracked")]

    assert [(each.credits, each.granted) for each in refunds] == [(34, 0), (7, 0)]
    assert (await meter.usage.statement("2027-02")).used_by_source == {"allowance": 1000}


@with_every_rule()
async def test_a_team_budget_forfeits_a_refund_on_failure_and_waiting_a_turn_does_not(acme, meter, books):
    ledger = meter._ledger()
    await acme.quota.set_team_budget(0, team="sales")

    async def begin(run_id, team=None):
        payer = payer_within("acme", USER, None, None, None, refund_on_failure=True, team=team)
        request = keys.own_request(meter.settings, payer, "app:export", None, 1, uuid.uuid4())
        origin = Origin(run_id=run_id, workflow_id="ticket", namespace="default")
        return await ledger.begin(replace(request, origin=origin), Caller())

    in_flight = [await begin("has a place") for _ in range(3)]
    for run_id, team, limit in (("has no place", None, "cap"), ("has no budget", "sales", "team")):
        with pytest.raises(QuotaExceeded) as refused:
            await begin(run_id, team)
        assert refused.value.budget == limit
    for attempt in in_flight:
        await answer(attempt)

    listed = {row["run_id"]: row["is_forfeited"] for row in books.sql("TABLE stepmeter.refundable_runs")}
    assert listed == {"has a place": False, "has no budget": True}


async def leave_traces(acme, meter, books):
    """Puts the user's id in every table that can hold one."""
    await use_every_source(acme, meter)
    await meter.usage.refund("acme", idempotency_key="everything")
    await Run(meter, user=USER).complete(1)
    await Run(meter, user=USER).call(1)
    await Run(meter, user=USER).admit(attempt_id="in flight")

    books.sql("ALTER TABLE stepmeter.journal ADD CONSTRAINT odd CHECK (credits <> 13)")
    ledger = meter._ledger()
    await ledger.journal.late.record(await Run(meter, user=USER).admit(13))

    await acme.quota.set_user_budget(1, user_id=USER)
    with suppress(QuotaExceeded):
        await export(meter, 2, "refused")
    await meter._incidents.flush()
    step = waiters.Waiter("0" * 32, "ticket", "run", "1")
    payer = payer_within("acme", USER, None, None, None)
    await waiters.park(meter._store.database, "default", step, payer, {}, 60)


@with_every_rule(enforcement="strict")
async def test_no_table_names_a_forgotten_user_or_a_deleted_organization(acme, meter, books):
    await leave_traces(acme, meter, books)

    await meter.organizations.forget_user("acme", USER)

    tables = [row["tablename"] for row in books.sql("SELECT * FROM pg_tables WHERE schemaname = 'stepmeter'")]
    assert [name for name in tables if USER in repr(books.sql(f"TABLE stepmeter.{name}"))] == []
    assert ['"odd"' in each.problem for each in await meter.audit()] == [True]
    before = await meter.usage.statement("2027-02")

    await meter.organizations.delete("acme")

    assert [name for name in ("acme", "sales", "everything") if name in books.dump()] == []
    after = await meter.usage.statement("2027-02")
    assert (after.used_by_source, after.revoked, after.closing) == (before.used_by_source, before.closing, 0)
