"""The operator pauses and cancels payments, and deletes organizations that still owe."""

import pytest

from stepmeter import ConfigurationError, InvalidRequest, Stepmeter
from stepmeter.accounts import payments
from stepmeter.billing.selling import collection
from tests.billing.account import day
from tests.billing.selling.conftest import PACKS, PLANS, our_invoices


async def prepare(customer):
    await payments.record_due(customer.meter._store)
    for key in customer.open_keys():
        await collection.prepare(customer.meter._store, key)


async def problems(customer):
    return [each.problem for each in await customer.meter.billing.payments("acme")]


async def cancel_latest(meter):
    [payment, *_] = await meter.billing.payments("acme")
    return await meter.billing.cancel_payment("acme", payment.id, reason="A mistake")


@pytest.mark.parametrize("is_prepared", [False, True])
async def test_no_money_moves_while_collection_is_paused(owing, meter, is_prepared):
    await owing.agree(threshold=1001)
    if is_prepared:
        await prepare(owing)
    await meter.billing.pause_collection(reason="Checking the books")
    await owing.collect()
    owing.wait_until(day(2, 15))
    status = await meter.billing.collection_status()
    assert (status.is_paused, status.reason, status.open_payments) == (True, "Checking the books", 2)
    assert (owing.charged(), await problems(owing)) == ([], ["Collection is paused."] * 2)
    assert await meter.audit() == []

    assert not (await meter.billing.resume_collection()).is_paused
    await owing.collect()
    assert (sorted(owing.charged()), await problems(owing)) == ([150, 1000], [None, None])


async def test_a_pause_also_stops_stripes_own_retries(owing, meter, stripe):
    owing.card["outcome"] = "card_declined"
    await owing.collect()
    owing.card["outcome"] = "succeed"
    for switch, charged in ((meter.billing.pause_collection, []), (meter.billing.resume_collection, [150])):
        await switch()
        await owing.collect()
        stripe.collect()
        assert owing.charged() == charged


async def test_resuming_leaves_off_the_retries_that_the_operator_had_stopped(owing, meter, stripe):
    owing.card["outcome"] = "card_declined"
    await owing.collect()
    our_invoices(stripe)[0]["auto_advance"] = False
    owing.card["outcome"] = "succeed"

    for switch in (meter.billing.pause_collection, meter.billing.resume_collection):
        await switch()
        await owing.collect()
        stripe.collect()

    assert (owing.charged(), await owing.states()) == ([], ["unpaid"])


async def test_an_invoice_that_a_pause_kept_from_its_first_attempt_is_not_unpaid(owing, meter, stripe):
    await prepare(owing)
    finalized = {"status": "open", "auto_advance": True, "status_transitions": {"finalized_at": stripe.now}}
    our_invoices(stripe)[0].update(finalized)
    await meter.billing.pause_collection()
    await owing.collect()
    owing.wait_until(day(2, 15))

    await meter.billing.resume_collection()
    await owing.collect()

    assert (await owing.states(), (await meter.billing.overage("acme")).is_stopped) == (["pending"], False)
    stripe.collect()
    assert owing.charged() == [150]


@pytest.mark.parametrize("stage", ["recorded", "draft", "declined"])
async def test_a_cancelled_invoice_is_never_paid(owing, meter, stripe, stage):
    owing.card["outcome"] = "card_declined"
    await payments.record_due(meter._store)
    if stage != "recorded":
        await (prepare(owing) if stage == "draft" else owing.collect())

    payment = await cancel_latest(meter)

    owing.card["outcome"] = "succeed"
    await owing.collect()
    stripe.collect()
    assert (payment.state, payment.problem) == ("void", "Cancelled by the operator: A mistake")
    assert (owing.charged(), (await meter.billing.overage("acme")).is_stopped) == ([], False)
    assert (await cancel_latest(meter), await meter.audit()) == (payment, [])


async def test_a_payment_shows_why_it_waits_and_can_be_cancelled_without_stripe(short, configure):
    await prepare(short)
    async with Stepmeter(configure({"STRIPE_API_KEY": ""}, plans=PLANS, packs=PACKS)) as keyless:
        with pytest.raises(ConfigurationError):
            await short.collect(keyless)
        assert "STRIPE_API_KEY is not set" in (await problems(short))[0]
        assert "still to be told" in (await cancel_latest(keyless)).problem

    await short.collect()
    await short.collect()
    assert (await short.states(), short.charged()) == (["void"], [])


@pytest.mark.parametrize("outcome", ["succeed", "processing"])
async def test_money_that_has_moved_or_is_moving_cannot_be_cancelled(owing, meter, outcome):
    owing.card["outcome"] = outcome
    await owing.collect()

    with pytest.raises(InvalidRequest, match="Refund"):
        await cancel_latest(meter)
    with pytest.raises(InvalidRequest, match="has no payment 99"):
        await meter.billing.cancel_payment("acme", 99)
    assert await problems(owing) == [None]


@pytest.mark.parametrize("ending", ["processing", "succeed"])
async def test_a_cancellation_that_comes_too_late_leaves_top_ups_on(short, meter, stripe, ending):
    short.card["outcome"] = "processing"
    await short.collect()
    short.card["outcome"] = ending
    stripe.collect()

    with pytest.raises(InvalidRequest, match="too late"):
        await cancel_latest(meter)

    short.card["outcome"] = "succeed"
    stripe.collect()
    await short.collect()
    await short.spend(1000)
    await short.collect()
    assert (await short.states(), short.charged()) == (["paid", "paid"], [1000, 1000])


@pytest.mark.parametrize("is_prepared", [False, True])
async def test_a_top_up_that_is_cancelled_in_time_is_not_followed_by_another(short, meter, is_prepared):
    await (prepare(short) if is_prepared else payments.record_due(meter._store))

    await cancel_latest(meter)

    await short.collect()
    assert (await short.states(), short.charged()) == (["void"], [])


async def test_deleting_says_what_is_owed_and_can_collect_it(owing, meter):
    await payments.record_due(meter._store)
    await owing.spend(1070)
    with pytest.raises(InvalidRequest, match=r"still owes \$2.20"):
        await meter.organizations.delete("acme")

    await meter.organizations.delete("acme", overage="collect")

    assert (owing.charged(), await meter.organizations.get("acme")) == ([150, 70], None)


@pytest.mark.parametrize("obstacle", ["unpaid", "paused"])
async def test_an_organization_stays_until_its_overage_is_collected_or_forgiven(
    owing, meter, stripe, obstacle
):
    owing.card["outcome"] = "card_declined"
    if obstacle == "paused":
        await meter.billing.pause_collection()
    with pytest.raises(InvalidRequest, match=f"not deleted.* is {obstacle}"):
        await meter.organizations.delete("acme", overage="collect")

    await meter.organizations.delete("acme", overage="forgive")

    assert [each["status"] for each in our_invoices(stripe)] == ["void"] * (obstacle == "unpaid")
    assert await meter.organizations.get("acme") is None


async def test_an_invoice_that_is_not_due_yet_is_left_for_stripe_to_collect(owing, meter, stripe):
    stripe.objects("subscription")[0].update(collection_method="send_invoice", days_until_due=30)

    await meter.organizations.delete("acme", overage="collect")

    assert [(each["status"], each["total"]) for each in our_invoices(stripe)] == [("open", 150)]


async def test_a_sum_too_small_to_charge_does_not_hold_up_deleting(customer, meter):
    await customer.spend(1049)
    with pytest.raises(InvalidRequest, match='"collect" or "forgive"'):
        await meter.organizations.delete("acme", overage=True)

    await meter.organizations.delete("acme")

    assert await meter.organizations.get("acme") is None


@pytest.mark.parametrize("overage", [None, "collect", "forgive"])
async def test_a_top_up_whose_debit_is_under_way_holds_up_deleting(owing, meter, stripe, overage):
    await owing.agree(threshold=1001)
    await prepare(owing)
    owing.card["outcome"] = "processing"
    [top_up] = owing.books.sql("SELECT key::text, stripe_id FROM stepmeter.payments WHERE kind = 'top_up'")
    await collection.confirm(meter._store, top_up["key"])
    before = await meter.billing.payments("acme")

    with pytest.raises(InvalidRequest, match=rf"top-up of \$10.00 under way \({top_up['stripe_id']}\)"):
        await meter.organizations.delete("acme", overage=overage)

    assert await meter.billing.payments("acme") == before
    assert [each["status"] for each in our_invoices(stripe)] == ["draft"]


@pytest.mark.parametrize("is_abandoned", [False, True])
async def test_deleting_goes_through_once_a_top_up_has_ended_or_is_abandoned(
    short, meter, stripe, is_abandoned
):
    short.card["outcome"] = "processing"
    await short.collect()
    if not is_abandoned:
        short.card["outcome"] = "succeed"
        stripe.collect()
        await short.collect()

    await meter.organizations.delete("acme", abandon_top_up=is_abandoned)

    assert await meter.organizations.get("acme") is None


async def test_forgiving_that_comes_too_late_for_one_invoice_voids_no_other(owing, meter, stripe):
    await prepare(owing)
    [earlier] = owing.open_keys()
    await owing.spend(1070)
    await owing.renew(3)
    await prepare(owing)
    [later] = set(owing.open_keys()) - {earlier}
    owing.card["outcome"] = "processing"
    await collection.confirm(meter._store, later)

    with pytest.raises(InvalidRequest, match="too late"):
        await meter.organizations.delete("acme", overage="forgive")

    assert await owing.states() == ["pending", "pending"]
    assert [each["status"] for each in our_invoices(stripe)] == ["draft", "open"]
