"""Runs the manual's samples that need Stripe, and plays those of its examples that no other test has."""

import pytest

from tests.billing.account import START, changed, day, paid, subscribed
from tests.billing.selling.customer import Customer
from tests.billing.story import Story, line, play, prorated
from tests.billing.test_packs import extra
from tests.test_docs import ROOT, blocks, python  # noqa: F401 - a fixture


def page(name):
    [found] = ROOT.glob(f"docs/**/{name}")
    return found


def samples(name, **names):
    """Runs a page's samples, and returns what they define."""
    for block in blocks(page(name), "python"):
        exec(compile(block, name, "exec"), names)
    return names


def says(name, text):
    return text in " ".join(page(name).read_text().split())


async def test_the_testing_page_is_a_passing_suite(python):  # noqa: F811
    assert "2 passed" in (await python("-m", "pytest", "-q", files_of=page("stripe-testing.md")))[-1]


async def test_the_checkout_samples_sell_a_plan_and_a_pack(acme, meter, stripe):
    buyer = Customer(meter, acme.books, stripe)
    sample = samples("checkout.md", meter=meter) | samples("checkout-options.md", meter=meter)
    assert "checkout.session" in await sample["welcome_back_url"]("acme")
    for name in ("upgrade_url", "boost_url"):
        await buyer.receive(*stripe.complete_checkout(await sample[name]("acme")))

    assert ((await buyer.standing())[0], await extra(buyer)) == ("growth", 1000)
    assert "billing_portal" in await sample["manage_url"]("acme")


async def test_the_overage_samples_show_and_lower_the_limit(customer, meter):
    sample = samples("selling.md", meter=meter)
    await customer.spend(1150)
    assert says("selling.md", f'reads "{await sample["overage_notice"]("acme")}"')
    await sample["spend_at_most_five_dollars"]("acme")
    assert (await meter.billing.overage("acme")).remaining == 350


async def test_the_top_up_samples_buy_a_pack(customer, meter):
    sample = samples("top-ups.md", meter=meter)
    assert "checkout.session" in await sample["save_card_url"]("acme")
    text, offer_id = await sample["offer_text"]("acme")
    assert says("top-ups.md", f'reads "{text}"')
    await sample["agree"]("acme", offer_id)
    await customer.spend(901)
    await customer.collect()

    assert (customer.charged(), (await customer.quota.status()).remaining) == ([1000], 1099)
    assert await sample["top_up_notice"]("acme") == "1 of 3 bought this month."
    await sample["switch_off"]("acme")
    assert await sample["top_up_notice"]("acme") == "Automatic top-ups are off."


async def test_the_cancelling_sample_forgives_the_overage(owing, meter):
    await meter.billing.pause_collection()
    await owing.collect()
    await samples("pausing-payments.md", meter=meter)["cancel_the_latest_payment"]("acme")
    await owing.collect()
    assert (await owing.states(), owing.charged()) == (["void"], [])


async def test_a_sum_under_the_minimum_joins_the_next_invoice(customer):
    for month, credits in ((2, 1030), (3, 1040)):
        await customer.spend(credits)
        await customer.renew(month)
        await customer.collect()
    assert customer.charged() == [70]


async def test_a_move_to_the_free_plan_by_hand_lasts_until_the_next_paid_renewal(acme):
    await acme.receive(created := subscribed(), paid(START))
    await acme.quota.downgrade_to_free()
    await acme.receive(changed(created, day(1, 15)))
    assert (await acme.standing(day(2, 10, 1)))[0] == "free"
    await acme.receive(paid(day(2, 10)))
    assert await acme.standing() == ("starter", 1000, 0, day(2, 10))


async def test_a_paid_plan_set_by_hand_outlasts_a_renewal(acme):
    await acme.receive(subscribed(), paid(START))
    await acme.quota.upgrade_to_paid(plan="business")
    acme.books.set_clock(day(2, 10, 1))
    await acme.receive(paid(day(2, 10)))
    assert await acme.standing() == ("business", 20_000, 0, day(2, 10))


async def test_each_pause_and_resumption_gives_fresh_credits(acme):
    await acme.receive(last := subscribed(), paid(START))
    for date in (16, 20):
        await acme.spend(700)
        acme.books.set_clock(day(1, date + 2))
        paused = changed(last, day(1, date), "paused")
        await acme.receive(paused, last := changed(paused, day(1, date + 2), "resumed"))
        assert await acme.standing() == ("starter", 1000, 0, day(1, date + 2))


@pytest.mark.parametrize(("credited", "remaining"), [(0, 5000), (1700, 1000)])
async def test_a_restart_is_fresh_unless_unused_time_is_credited(acme, credited, remaining):
    s, at = Story("acme"), day(1, 20)
    s.subscribe("growth")
    s.spend(day(1, 12), 4000)
    s.change(at, anchor=at)
    unused = [prorated("growth", at, day(2, 10), -credited)] if credited else []
    s.invoice(at, *unused, line("growth", at))
    s.expect(day(1, 21), "growth", remaining, period_end=day(2, 20))
    await play(s, acme)
