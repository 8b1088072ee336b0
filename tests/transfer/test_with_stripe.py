"""A balance is the same whether Stripe's events and `reconcile` come before or after the import."""

from itertools import permutations

import pytest

from stepmeter.testing.stripe import checkout_event, refund_event
from stepmeter.transfer import importing
from tests.billing.account import Account, changed, day, paid, subscribed
from tests.books import spend
from tests.transfer.files import PLANS, TODAY, left

pytestmark = pytest.mark.stepmeter(plans=PLANS)
HEADER = "id,plan,period_start,used,extra_credits,credit_limit,stripe_customer_id"
OCTOBER, DECEMBER, JANUARY = day(10, 28, 14, 2026), day(12, 28, 14, 2026), day(1, 28, 14)


def subscription(name, price="price_growth", anchor=DECEMBER, **details):
    return subscribed(price, customer=f"cus_{name}", anchor=anchor, at=anchor, **details)


def invoice(name, start=DECEMBER, price="price_growth"):
    return paid(start, price, customer=f"cus_{name}")


def pack(name, at):
    return checkout_event(customer=f"cus_{name}", pack="boost", at=at, session=f"cs_{name}_{at:%j}")


def refund(name, at):
    """Nine tenths of the pack that was bought on 2 January."""
    return refund_event(amount=1000, amount_refunded=900, session=f"cs_{name}_002", at=at)


def row(name, plan="growth", start="2026-12-28", limit=""):
    return f"{name},{plan},{start},3000,400,{limit},cus_{name}"


@pytest.fixture
def receive(meter, books):
    return Account(meter, books).receive


@pytest.fixture
def in_every_order(meter, load, receive):
    """Plays a story, which lists a row and events, in each order for another organization."""

    async def play(story):
        names = []
        for number, order in enumerate(permutations(range(len(story("x"))))):
            names.append(name := f"o{number}")
            await meter.organizations.create(name, stripe_customer_id=f"cus_{name}")
            for step in map(story(name).__getitem__, order):
                await (load(HEADER, step) if isinstance(step, str) else receive(step))
        return names

    return play


async def balances(meter, names):
    statuses = [await meter.quota(name).status() for name in names]
    return {(each.plan, each.remaining, each.period_end) for each in statuses}


@pytest.mark.parametrize("exists", [False, True])
async def test_the_import_the_events_and_reconcile_can_come_in_any_order(
    meter, load, receive, stripe_api, exists
):
    for number, order in enumerate(permutations(["import", "events", "reconcile"])):
        name = f"o{number}"
        events = subscription(name), invoice(name), pack(name, day(1, 2))
        stripe_api.happen(*events)
        if exists:
            await meter.organizations.create(name, stripe_customer_id=f"cus_{name}")
        for step in order:
            if step == "import":
                assert (await load(HEADER, row(name)))[0].remaining == 2400
            else:
                await (receive(*events) if step == "events" else meter.billing.reconcile())
        assert await balances(meter, [name]) == {("growth", 2400, JANUARY)}, order
    assert await meter.billing.unresolved() == []


async def test_old_events_in_any_order_keep_the_use_the_limit_and_the_rollover(meter, books, in_every_order):
    def story(name):
        created = subscription(name, "price_starter", OCTOBER)
        upgraded = changed(created, day(1, 3), price="price_growth", period_start=DECEMBER)
        return row(name, limit=8000), created, invoice(name, price="price_starter"), upgraded

    names = await in_every_order(story)
    assert await balances(meter, names) == {("growth", 5400, JANUARY)}

    books.set_clock(day(1, 29))
    for name in names:
        await Account(meter, books).receive(invoice(name, JANUARY))
    assert await balances(meter, names) == {("growth", 5000 + 8000 + 400, day(2, 28, 14))}


@pytest.mark.parametrize(
    ("plan", "start", "expected"),
    [
        pytest.param("growth", "", 2400, id="no start"),
        pytest.param("growth", "2027-01-01", 2400, id="a calendar month"),
        pytest.param("growth", "2026-11-28", 5400, id="a period that has ended"),
        pytest.param("pro", "2026-12-28", 2400, id="another plan"),
        pytest.param("trial", "2026-12-28", 5400, id="a trial"),
    ],
)
async def test_stripe_decides_the_plan_and_the_period(meter, in_every_order, plan, start, expected):
    names = await in_every_order(lambda name: (row(name, plan, start), subscription(name)))
    assert await balances(meter, names) == {("growth", expected, JANUARY)}


async def test_a_start_without_its_hour_is_right_on_the_day_of_the_renewal(meter, books, in_every_order):
    books.set_clock(day(1, 28, 9))
    names = await in_every_order(lambda name: (row(name), subscription(name)))
    assert await balances(meter, names) == {("growth", 2400, JANUARY)}


async def test_a_subscription_that_has_ended_leaves_the_free_plan(meter, in_every_order):
    def story(name):
        return row(name, limit=8000), (created := subscription(name)), changed(created, day(1, 5), "deleted")

    assert await balances(meter, await in_every_order(story)) == {("free", 500, day(2, 5))}


@pytest.mark.parametrize("by_hand", [False, True])
async def test_a_limit_from_the_file_lasts_until_the_plan_changes(meter, books, load, receive, by_hand):
    await load(HEADER, row("a", limit=8000))
    await receive(created := subscription("a"), renewed := changed(created, day(1, 11), quantity=2))
    assert (await meter.quota("a").status()).limit == 8000

    books.set_clock(day(1, 14))
    if by_hand:
        await meter.quota("a").upgrade_to_paid(plan="growth")
    else:
        await receive(renewed := changed(renewed, day(1, 12), price="price_pro"))
        assert (await meter.quota("a").status()).limit == 2000
    await receive(changed(renewed, day(1, 13), price="price_growth"))
    assert (await meter.quota("a").status()).limit == 5000


async def test_a_limit_from_the_file_does_not_come_back_after_a_cancellation(meter, books, load, receive):
    await load(HEADER, row("a", limit=8000))
    books.set_clock(day(1, 14))
    again = subscription("a", anchor=day(1, 13), subscription="sub_2")
    await receive(created := subscription("a"), again, changed(created, day(1, 12), "deleted"))
    assert (await meter.quota("a").status()).limit == 5000


async def test_events_that_the_import_has_no_time_for_are_left_to_the_workers(
    meter, load, receive, monkeypatch, caplog
):
    monkeypatch.setattr(importing, "BATCH", 1)
    monkeypatch.setattr(importing, "MAX_EVENT_SECONDS", 0)
    await receive(subscription("a"), subscription("b"))
    imported = await load(HEADER, row("a"), row("b"))
    assert [each.period_end for each in imported] == [JANUARY, day(1, 28)]
    assert "stepmeter billing retry" in caplog.text

    await meter.billing.retry()
    assert await balances(meter, ["a", "b"]) == {("growth", 2400, JANUARY)}


async def test_a_reset_after_the_import_outlasts_stripes_first_event(meter, load, receive):
    await load(HEADER, row("a"))
    await meter.quota("a").reset()
    await spend(meter, 5, "a")
    await receive(subscription("a"))
    assert await left(meter, "a") == 5395


async def test_only_a_pack_that_is_paid_after_the_import_is_granted(meter, in_every_order, receive):
    def story(name):
        return row(name), pack(name, day(1, 2)), refund(name, day(1, 3))

    names = await in_every_order(story)
    for name in names:
        await receive(pack(name, day(1, 11)))
    assert await balances(meter, names) == {("growth", 3400, day(1, 28))}
    assert await meter.billing.unresolved() == []


@pytest.mark.parametrize("was_granted", [False, True])
async def test_a_note_names_a_pack_that_the_file_may_be_too_old_for(meter, load, receive, was_granted):
    if was_granted:
        await meter.organizations.create("a", stripe_customer_id="cus_a")
    await receive(pack("a", day(1, 10, 10)), pack("b", day(1, 2)))

    recent, old = await load(HEADER, row("a"), row("b"))

    assert "It bought a pack at 2027-01-10 10:00 UTC" in recent.note
    assert (("extra credits were lowered by 600" in recent.note), old.note) == (was_granted, None)
    await load(HEADER, row("a").replace(",400,", ",1400,"))
    assert await left(meter, "a") == 3400


async def test_a_later_refund_of_an_imported_pack_is_put_to_the_operator(meter, load, receive):
    await load(HEADER, row("a"))
    await receive(pack("a", day(1, 2)), refund("a", TODAY.replace(hour=13)))
    [event] = await meter.billing.unresolved()
    assert "paid before the import" in event.reason
    assert await left(meter, "a") == 2400
