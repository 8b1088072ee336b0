"""Whatever befalls a database with unread events, its billing is what a replay of all events gives."""

import subprocess
from datetime import timedelta

import pytest

from chaos.processes import Recipe, run_script
from chaos.releases import RELEASES
from stepmeter import Stepmeter
from stepmeter.billing import intake, ownership
from stepmeter.billing.facts import StripeEvent
from stepmeter.billing.selling.dues import dues_of
from stepmeter.billing.selling.receipts import latest_paid
from stepmeter.billing.windows import as_time
from stepmeter.testing.stripe import refund_event
from tests.billing import last_release
from tests.billing.account import START, Account
from tests.billing.story import SETTINGS, Story, line
from tests.billing.test_long_history import PLANS, seat_changes
from tests.billing.test_settled import (
    earned,
    month,
    settle,
    with_plan_changes,
    with_renewals,
    with_seat_changes,
)
from tests.past import add_stripe_events
from tests.releases import unpacked

pytestmark = pytest.mark.stepmeter(plans=PLANS)
each_story = pytest.mark.parametrize("told", [with_seat_changes, with_renewals])
MOVED = {"team": {"credits": 1, "stripe_prices": []}, "growth": {"stripe_prices": ["price_team"]}}


async def billing_of(account):
    sql, store, id = account.books.sql, account.meter._store, account.organization
    figures = "organization_id, source_id, kind, plan, amount, starts_at, ends_at, paid_at"
    return {
        "status": await account.quota.status(),
        "entitlements": sql("SELECT * FROM stepmeter.stripe_entitlements ORDER BY 1"),
        "revenue": sql(f"SELECT {figures} FROM stepmeter.revenue ORDER BY {figures}"),
        "unresolved": await account.meter.billing.unresolved(limit=1000),
        "dues": await dues_of(store, id),
        "payments": await latest_paid(store, id, lambda so_far: False),
    }


async def assert_as_replayed(account):
    """Forgets which events can stay unread, applies them all, and expects nothing to change."""
    before, sql = await billing_of(account), account.books.sql
    sql("UPDATE stepmeter.stripe_events SET is_needed = NULL")
    for row in sql("UPDATE stepmeter.stripe_subjects SET settled = NULL WHERE id LIKE 'sub%' RETURNING id"):
        await intake.record(account.meter._store, row["id"], [])
    assert before == await billing_of(account)


def refund_of(invoice, share=1, **details):
    total = invoice["total"]
    return refund_event(session=invoice["id"], amount=total, amount_refunded=int(total * share), **details)


def total_of(invoices):
    return sum(each["total"] for each in invoices)


@pytest.fixture
def back_up(stepmeter_env, stepmeter_postgres, meter, books, tmp_path):
    """Dumps the database, and returns the function that puts that dump back in its place."""

    def run(program, *options):
        database = ["--dbname", stepmeter_env["STEPMETER_DATABASE_URL"]]
        subprocess.run([f"{stepmeter_postgres.bin_dir}/{program}", *database, *options], check=True)

    async def restore():
        await meter._store.close()
        books.sql("DROP SCHEMA stepmeter CASCADE")
        run("pg_restore", tmp_path / "dump")

    def dump():
        run("pg_dump", "--format=custom", "--schema=stepmeter", "--file", tmp_path / "dump")
        return restore

    return dump


@pytest.fixture
def in_release_0_2(stepmeter_env, tmp_path):
    """Runs a program of `last_release.py` on the test's database."""
    source = unpacked(next(each for each in RELEASES if each.version == "0.2.0"), tmp_path)

    async def run(program, payloads, plans=SETTINGS["plans"]):
        recipe = Recipe("", "", stepmeter_env, {"plans": plans}, "", tmp_path / "log", source)
        return await run_script(recipe, f"{last_release.__name__}:{program.__name__}", payloads)

    return run


@each_story
@pytest.mark.parametrize("is_reconciled", [False, True])
async def test_a_restored_database_catches_up(acme, meter, books, back_up, stripe_api, told, is_reconciled):
    story, invoices = told(32)
    lost = await settle(acme, story, fresh=3 * 14)
    restore = back_up()
    refund = refund_of(invoices[5], 0.5, at=as_time(lost[-1]["created"]))
    await acme.receive(*lost[:6], refund)
    await restore()

    if is_reconciled:
        stripe_api.happen(*story.events, refund)
        await meter.billing.reconcile()
        await assert_as_replayed(acme)
    await acme.receive(refund, *reversed(lost))

    assert earned(books) == [("acme", "team", total_of(invoices) - invoices[5]["total"] // 2)]
    await assert_as_replayed(acme)


@each_story
async def test_an_organization_that_is_created_again_starts_from_no_events(acme, meter, books, told):
    story, invoices = told(16)
    story.add(refund_of(invoices[3], 0.5, customer="cus_acme", at=START))
    await settle(acme, story)
    books.set_clock(as_time(story.events[-2]["created"]))

    await meter.organizations.delete("acme")
    assert not books.sql("SELECT FROM stepmeter.stripe_events")
    await acme.receive(*story.events[-10:])
    await meter.organizations.create("acme", stripe_customer_id="cus_acme")
    await assert_as_replayed(acme)
    await acme.receive(*story.events[:-10])

    assert earned(books) == [("acme", "team", total_of(invoices) - invoices[3]["total"] // 2)]
    await assert_as_replayed(acme)


@pytest.mark.parametrize("deleted", ["acme", "globex"])
async def test_a_refund_outlives_either_the_payer_or_the_subscriber(acme, meter, books, deleted):
    """The subscription names Globex, and Acme's customer pays for it, so the refund is stored under Acme."""
    story, invoices = with_renewals(20)
    story.change(month(20) + timedelta(days=1), organization_id="globex")
    await meter.organizations.create("globex")
    await settle(acme, story)
    await acme.receive(refund_of(invoices[4], 0.5, customer="cus_acme", at=month(5)))

    await meter.organizations.delete(deleted)
    await meter.organizations.create(deleted)
    await acme.receive(*story.events[1:], story.events[0])

    await assert_as_replayed(Account(meter, books, "globex"))
    assert earned(books) == [("globex", "team", total_of(invoices) - 1250)]


async def test_an_event_that_meets_a_deletion_books_nothing_of_the_deleted_past(acme, meter, monkeypatch):
    [last] = await settle(acme, with_an_unknown_price(), fresh=1)
    assign, meanwhile = ownership.assign, ["acme"]

    async def overtaken(*arguments):
        if meanwhile:
            await meter.organizations.delete(meanwhile.pop())
            await meter.organizations.create("acme", stripe_customer_id="cus_acme")
        return await assign(*arguments)

    monkeypatch.setattr(ownership, "assign", overtaken)
    await acme.receive(last)

    assert earned(acme.books) == [("acme", "team", 2500)]
    await assert_as_replayed(acme)


@each_story
async def test_release_0_2_takes_turns_with_this_one(acme, meter, books, in_release_0_2, told):
    story, invoices = told(24)
    *old, announced, ours = await settle(acme, story, fresh=9)
    late = refund_of(invoices[3], 0.5, at=as_time(ours["created"]))

    # The workers of release 0.2 still have the settings from before the price moved.
    await in_release_0_2(last_release.apply, [*old, late], plans=MOVED)
    for event in map(StripeEvent.read, await in_release_0_2(last_release.announce, [announced])):
        await intake.record(meter._store, event.fact.object_id, [event])
    await acme.receive(ours)

    assert earned(books) == [("acme", "team", total_of(invoices) - invoices[3]["total"] // 2)]
    await assert_as_replayed(acme)


async def test_the_events_that_release_0_2_lists_as_unresolved_leave_the_list(acme, meter, in_release_0_2):
    events = seat_changes(range(11, 31))
    await acme.receive(*events)
    await meter.organizations.set_stripe_customer("acme", "cus_other")
    await in_release_0_2(last_release.apply, events[-1:])
    assert len(await acme.reasons()) == len(events)

    await meter.organizations.set_stripe_customer("acme", "cus_acme")

    assert await acme.reasons() == []
    await assert_as_replayed(acme)


def with_an_unknown_price():
    """No plan has the price of the second to the eighth month."""
    story = Story("acme")
    story.subscribe("team", quantity=10)
    for n in range(1, 27):
        story.renew(month(n), plan="legacy" if n < 8 else "team")
    return story


def with_unlisted_lines():
    """The invoices have more lines than their events list, and the plan's line is among those."""
    story = Story("acme")
    story.subscribe("team", quantity=10)
    for n in range(1, 21):
        story.renew(month(n), pays=False)
        invoice = story.invoice(month(n), line("support", month(n), amount=100), reason="subscription_cycle")
        invoice["lines"]["has_more"] = True
        invoice |= {"total": 2600, "total_excluding_tax": 2600}
    return story


EDITS = {
    "the price moves": PLANS | MOVED,
    "the price leaves": PLANS | {"team": PLANS["team"] | {"stripe_prices": []}},
    "the plan leaves": SETTINGS["plans"] | {"team": {"credits": 1}, "growth": {"stripe_prices": []}},
    "the price is free": PLANS | {"team": {"credits": 1}, "free": {"stripe_prices": ["price_team"]}},
    "more prices": PLANS | {"business": {"stripe_prices": ["price_legacy", "price_support"]}},
    "other credits": PLANS | {"team": PLANS["team"] | {"credits": 7, "per_seat": False}},
}


@pytest.mark.parametrize(
    "told",
    [
        lambda: with_seat_changes(20)[0],
        with_an_unknown_price,
        with_unlisted_lines,
        lambda: with_plan_changes(20)[0],
    ],
    ids=["invoiced changes", "an unknown price", "unlisted lines", "changes of plan"],
)
async def test_an_edit_of_the_plans_reaches_the_unread_events(acme, books, configure, told):
    story = told()
    books.set_clock(as_time(story.events[-1]["created"]))
    add_stripe_events(books, "acme", story.events[1:])
    await acme.receive(story.events[0])

    for plans in EDITS.values():
        async with Stepmeter(configure(plans=plans)) as restarted:
            await Account(restarted, books).receive(story.events[0])
            await assert_as_replayed(Account(restarted, books))
        await acme.receive(story.events[0])
        await assert_as_replayed(acme)
