"""What an API key adds: thin events, ties, truncated lists and reconciliation."""

import asyncio
import logging
from datetime import timedelta

import pytest
from temporalio.client import Client

from stepmeter import ConfigurationError, Stepmeter, StepmeterError
from stepmeter.billing import ReconcileReport
from stepmeter.testing.stripe import checkout_event, deliver, refund_event, thin_event
from stepmeter.worker import own_worker
from tests.billing.account import START, Account, changed, day, paid, subscribed
from tests.runner import until

FEBRUARY = day(2, 10)
NEXT_YEAR = day(1, 10, year=2028)


def behind_ten_others(event, field, other):
    """The event as it stands in Stripe, and as a webhook shows it."""
    payload = event["data"]["object"]
    data = [other | {"id": f"other_{n}"} for n in range(10)]
    whole = payload | {field: {"data": data + payload[field]["data"], "has_more": False}}
    cut = payload | {field: {"data": data, "has_more": True}}
    return event | {"data": {"object": whole}}, event | {"data": {"object": cut}}


async def test_thin_events_are_fetched(acme, meter, client, stripe_api):
    created = subscribed()
    upgraded = changed(created, day(1, 12), price="price_growth")
    purchase = checkout_event(customer="cus_acme", pack="boost")
    events = [created, upgraded, paid(FEBRUARY), purchase, refund_event(amount=100, amount_refunded=25)]
    stripe_api.happen(*events, manual := paid(day(3, 10), billing_reason="manual"))

    await asyncio.gather(*(deliver(meter, client, thin_event(event)) for event in [*events, manual]))

    assert await acme.standing(day(3, 11)) == ("growth", 5000, 0, FEBRUARY)
    assert (await acme.quota.status()).extra_remaining == 750


async def test_a_thin_event_waits_for_stripe_and_a_payload_does_not(acme, meter, client, stripe_api):
    created = subscribed()
    stripe_api.happen(upgraded := changed(created, day(1, 12), price="price_growth"))
    stripe_api.failing_with = 500
    await deliver(meter, client, created)
    assert stripe_api.requests == []

    delivery = asyncio.create_task(deliver(meter, client, thin_event(upgraded)))
    await until(lambda: stripe_api.requests)
    stripe_api.failing_with = None
    await delivery
    assert (await acme.standing())[0] == "growth"


async def test_stripe_settles_a_tie(acme, meter, client, stripe_api):
    created = subscribed()
    tied = [changed(created, day(1, 12), price=price) for price in ("price_growth", "price_business")]
    # Nothing in the two says which came last, and their ids point the wrong way.
    tied[0]["id"], tied[1]["id"] = "evt_z", "evt_a"
    stripe_api.happen(*tied)
    for event in (created, *tied):
        await deliver(meter, client, event)
    assert (await acme.standing())[0] == "business"
    assert stripe_api.requests == ["/v1/subscriptions/sub_acme"]

    await deliver(meter, client, changed(tied[1], day(1, 13), price="price_starter"))
    assert (await acme.standing())[0] == "starter"


async def test_a_tie_that_stripe_has_forgotten_rests_on_the_payloads(acme, meter, client, stripe_api):
    await deliver(meter, client, created := subscribed())
    result = await deliver(meter, client, changed(created, START, price="price_growth"))
    assert (result["outcome"], (await acme.standing())[0]) == ("applied from the payload", "growth")


async def test_truncated_lists_are_read_to_their_end(acme, meter, client, stripe_api):
    stripe_api.page_size = 4
    monthly = subscribed("price_a")["data"]["object"]["items"]["data"][0]
    subscription = behind_ten_others(subscribed(), "items", monthly)
    invoice = behind_ten_others(paid(FEBRUARY, period_end=NEXT_YEAR), "lines", {"amount": 5})
    for whole, cut in (subscription, invoice):
        stripe_api.happen(whole)
        await deliver(meter, client, cut)
    assert await acme.standing(day(6, 11)) == ("starter", 1000, 0, day(6, 10))
    assert await acme.reasons() == []


async def test_reconciliation_repairs_missed_webhooks_once(acme, meter, stripe_api):
    await acme.receive(created := subscribed(), first := paid(START))
    await acme.spend(900)
    upgraded = changed(created, day(1, 20), price="price_growth")
    renewed = changed(upgraded, FEBRUARY, price="price_business", period_start=FEBRUARY)
    stripe_api.happen(first, renewed, paid(FEBRUARY, "price_business"))
    stripe_api.happen(
        checkout_event(customer="cus_acme", pack="boost"), refund_event(amount=4, amount_refunded=1)
    )
    stripe_api.now = int(day(2, 11).timestamp())

    assert await meter.billing.reconcile() == ReconcileReport(1, 1, 0, 0)
    await acme.receive(upgraded)
    assert await acme.standing(day(2, 11)) == ("business", 20000, 0, FEBRUARY)
    assert (await acme.quota.status()).extra_remaining == 750

    kept, stripe_api.requests = acme.books.sql("SELECT id FROM stepmeter.stripe_events"), []
    assert await meter.billing.reconcile() == ReconcileReport(1, 0, 0, 0)
    assert acme.books.sql("SELECT id FROM stepmeter.stripe_events") == kept
    assert stripe_api.requests == ["/v1/subscriptions", "/v1/events"]

    stripe_api.happen(changed(renewed, day(2, 11), "deleted"))
    await meter.billing.reconcile()
    assert await acme.standing() == ("free", 100, 0, day(2, 11))


async def test_reconciliation_imports_what_is_live_and_skips_what_it_cannot_read(acme, meter, stripe_api):
    await meter.organizations.create("by-hand", plan="enterprise", stripe_customer_id="cus_gone")
    anchor, year = day(6, 10, year=2024), {"period_end": day(6, 10)}
    broken = subscribed(customer="cus_broken")
    del broken["data"]["object"]["billing_cycle_anchor"]
    stripe_api.page_size = 2
    stripe_api.happen(
        subscribed(anchor=anchor, period_start=day(6, 10, year=2026), **year),
        paid(day(6, 10, year=2026), **year),
        changed(subscribed(customer="cus_gone"), day(1, 11), "deleted"),
        subscribed(customer="cus_unknown"),
        broken,
    )
    progress = []

    report = await meter.billing.reconcile(on_progress=progress.append)

    assert (report, progress) == (ReconcileReport(4, 1, 1, 1), [1, 2, 3, 4])
    assert await acme.standing() == ("starter", 1000, 0, START)
    assert (await Account(meter, acme.books, "by-hand").standing())[0] == "enterprise"


async def test_reconciliation_takes_subscribers_along_when_a_price_moves(acme, configure, stripe_api):
    await acme.receive(created := subscribed())
    stripe_api.happen(created)
    async with Stepmeter(configure(plans={"growth": {"stripe_prices": ["price_starter"]}})) as restarted:
        await restarted.billing.reconcile()
    assert await acme.standing() == ("growth", 5000, 0, START)


async def test_failures_name_their_cause_and_never_the_key(meter, configure, stripe_api, caplog, short_waits):
    caplog.set_level(logging.DEBUG)
    keys = {
        "": "is not set",
        "sk_test_wrong9Zq7": "refused STRIPE_API_KEY",
        "sk_test_é\n9Zq7": "not a Stripe key",
    }
    for key, cause in keys.items():
        async with Stepmeter(configure({"STRIPE_API_KEY": key})) as other:
            with pytest.raises(ConfigurationError, match=cause) as failure:
                await other.billing.reconcile()
        assert "9Zq7" not in f"{failure.value!r}{caplog.text}"
    assert "/v1/subscriptions" in caplog.text

    stripe_api.failing_with = 429
    with pytest.raises(StepmeterError, match="HTTP 429"):
        await meter.billing.reconcile()


async def test_reconciliation_runs_on_a_schedule(acme, configure, stripe_api, stepmeter_temporal):
    stripe_api.happen(subscribed())
    settings = configure(stripe={"base_url": stripe_api.url, "reconcile_interval_seconds": 1})
    client = await Client.connect(stepmeter_temporal.address)
    schedule = client.get_schedule_handle(f"{settings.task_queue}-reconcile")

    async def is_imported():
        return (await acme.standing())[0] == "starter"

    async with Stepmeter(settings) as scheduled, own_worker(client, scheduled):
        await until(is_imported)
        assert (await schedule.describe()).schedule.spec.intervals[0].every == timedelta(seconds=1)
        await schedule.delete()


@pytest.mark.parametrize("status", ["unpaid", "paused"])
async def test_reconciliation_leaves_a_plan_set_by_hand_after_a_subscription_lapsed(
    acme, meter, stripe_api, status
):
    await acme.quota.upgrade_to_paid(plan="enterprise")
    stripe_api.happen(changed(subscribed(), day(1, 12), status=status))

    await meter.billing.reconcile()

    assert (await acme.standing())[0] == "enterprise"


async def test_reconciliation_waits_out_a_429_without_starting_again(acme, meter, stripe_api, short_waits):
    stripe_api.happen(subscribed(period_end=NEXT_YEAR), paid(START, period_end=NEXT_YEAR))
    refusals = iter([429] * 3)
    stripe_api.before = lambda call: next(refusals, None) if call.path == "/v1/invoices" else None
    await meter.billing.reconcile()

    assert stripe_api.requests[:5] == ["/v1/subscriptions", *["/v1/invoices"] * 4]
    assert await acme.standing(day(3, 11)) == ("starter", 1000, 0, day(3, 10))


async def test_reconciliation_takes_nothing_from_the_other_mode(acme, stripe_api, configure):
    stripe_api.happen(subscribed(), checkout_event(customer="cus_acme", pack="boost"))
    async with Stepmeter(configure(stripe={"base_url": stripe_api.url, "live_mode": True})) as live:
        await live.billing.reconcile()
    assert (await acme.quota.status()).remaining == 100


async def test_a_thin_event_with_a_context_applies_only_if_our_key_finds_its_object(acme, stripe_api):
    stripe_api.happen(ours := subscribed())
    theirs = subscribed("price_growth", subscription="sub_theirs")
    await acme.receive(*(thin_event(event) | {"context": "acct_1"} for event in (ours, theirs)))
    assert (await acme.standing())[0] == "starter"
