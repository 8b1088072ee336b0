"""Money moves once, and only for a reason that still holds."""

from contextlib import suppress

import pytest

from stepmeter import InvalidRequest, Stepmeter, StepmeterError
from stepmeter.accounts import payments
from stepmeter.billing.selling import collection
from tests.billing.account import day
from tests.billing.selling.conftest import PACKS, PLANS, our_invoices


async def stopped(customer):
    return (await customer.meter.billing.top_up("acme")).stopped_reason


@pytest.mark.parametrize("lands_before", ["/finalize", "/invoiceitems"])
async def test_an_item_that_arrives_late_is_never_paid_for(owing, stripe, lands_before):
    """The first item gets a 500, and the second loses its connection on the way."""
    items = []

    def hold_up(call):
        if len(items) >= 2 and call.path.endswith(lands_before):
            stripe.expire_keys()
            stripe.land(items[1])
        if call.path == "/v1/invoiceitems":
            items.append(call)
            if len(items) == 2:
                raise ConnectionError
            return 500 if len(items) == 1 else None
        return None

    stripe.before = hold_up
    for _ in range(3):
        with suppress(StepmeterError):
            await owing.collect()

    assert (owing.charged(), await owing.states(), len(our_invoices(stripe))) == ([150], ["paid"], 1)
    assert len(stripe.objects("invoiceitem")) == 1


@pytest.mark.parametrize("is_finalized_late", [False, True])
async def test_a_draft_of_the_last_release_is_replaced_and_not_trusted(owing, stripe, is_finalized_late):
    await payments.record_due(owing.meter._store)
    await collection.prepare(owing.meter._store, *owing.open_keys())
    [old] = our_invoices(stripe)
    del old["metadata"]["stepmeter_credits"]

    def finalize_the_old_one(call):
        if is_finalized_late and call.path == "/v1/invoiceitems":
            stripe._finalize_invoice({"auto_advance": "true"}, old["id"])

    stripe.before = finalize_the_old_one
    await owing.collect()

    [invoice] = our_invoices(stripe)
    assert (invoice is old, owing.charged(), await owing.states()) == (is_finalized_late, [150], ["paid"])
    assert await owing.meter.audit() == []


async def test_cancelling_buys_nothing_until_the_organization_agrees_again(customer):
    await customer.agree(threshold=200)
    await customer.change(day(1, 20), "deleted")
    await customer.collect()
    await customer.spend(5)
    await customer.collect()
    assert (customer.charged(), await stopped(customer)) == ([], "The organization's plan has ended.")

    await customer.agree(threshold=200)
    await customer.collect()
    assert customer.charged() == [1000]


async def test_a_downgrade_alone_buys_nothing(customer):
    await customer.change(day(1, 16), price="price_growth")
    await customer.agree(threshold=1500)
    await customer.change(day(1, 17), price="price_starter")
    await customer.collect()
    assert customer.charged() == []

    await customer.spend(1)
    await customer.collect()
    assert customer.charged() == [1000]


@pytest.mark.parametrize("relief", ["upgrade", "grant", "renewal"])
async def test_a_purchase_that_became_needless_while_it_waited_is_not_made(short, stripe, relief):
    await collection.prepare(short.meter._store, *short.open_keys())
    if relief == "upgrade":
        await short.change(day(1, 16), price="price_growth")
    else:
        await (short.quota.grant(1) if relief == "grant" else short.renew(2))
    await short.collect()

    assert (await short.states(), short.charged(), await stopped(short)) == (["void"], [], None)
    assert [each["status"] for each in stripe.objects("payment_intent")] == ["canceled"]


async def test_a_purchase_that_waited_into_the_next_month_counts_there(customer):
    await customer.agree(monthly_cap=1)
    await customer.spend(901)
    customer.wait_until(day(2, 1, 1))
    for _ in range(3):
        await customer.collect()
        await customer.spend(1000)

    assert (customer.charged(), await customer.states()) == ([1000], ["void", "paid"])


@pytest.mark.parametrize(
    ("status", "stops"),
    [("needs_response", True), ("warning_needs_response", True), ("lost", True), ("won", False)],
)
async def test_a_dispute_stops_top_ups_before_any_webhook_tells_of_it(short, stripe, status, stops):
    await short.collect()
    stripe.dispute(stripe.charges[0]["source"], status)
    await short.spend(1000)
    await short.collect()

    assert (len(short.charged()), "disputed" in str(await stopped(short))) == (2 - stops, stops)


@pytest.mark.parametrize(("payer", "charged"), [("cus_acme", []), ("cus_other", [1000])])
async def test_a_dispute_of_any_payment_of_the_same_customer_stops_top_ups(short, stripe, payer, charged):
    stripe.dispute(stripe.add("payment_intent", customer=payer, amount=2500, status="succeeded")["id"])
    await short.collect()

    assert short.charged() == charged


def a_payment_of(stripe, customer="cus_acme"):
    return stripe.add("payment_intent", customer=customer, amount=2500, status="succeeded")["id"]


@pytest.mark.parametrize(
    ("payer", "status", "opened", "charged"),
    [
        ("cus_acme", "needs_response", day(1, 5), []),
        ("cus_acme", "warning_needs_response", day(1, 20), []),
        ("cus_acme", "lost", day(1, 20), []),
        ("cus_acme", "lost", day(1, 5), [150]),
        ("cus_acme", "won", day(1, 20), [150]),
        ("cus_other", "needs_response", day(1, 20), [150]),
    ],
)
async def test_overage_is_invoiced_but_not_charged_to_a_customer_who_disputes(
    owing, stripe, payer, status, opened, charged
):
    stripe.dispute(a_payment_of(stripe, payer), status)
    stripe.objects("dispute")[0]["created"] = int(opened.timestamp())
    await owing.collect()
    stripe.collect()

    [invoice], [payment] = our_invoices(stripe), await owing.meter.billing.payments("acme")
    assert (owing.charged(), invoice["status"]) == (charged, "paid" if charged else "open")
    is_stopped = (await owing.meter.billing.overage("acme")).is_stopped
    assert (is_stopped, "disputed" in str(payment.problem)) == (not charged, not charged)


@pytest.mark.parametrize(("verdict", "charged", "state"), [("won", [150], "paid"), ("lost", [], "unpaid")])
async def test_overage_that_waited_for_a_dispute_is_charged_only_if_that_is_won(
    owing, stripe, verdict, charged, state
):
    disputed = a_payment_of(stripe)
    stripe.dispute(disputed)
    stripe.objects("dispute")[0]["created"] = int(day(1, 5).timestamp())
    await owing.collect()
    assert owing.charged() == []

    owing.wait_until(day(2, 20))
    stripe.dispute(disputed, verdict)
    await owing.collect()
    stripe.collect()
    await owing.collect()
    assert (owing.charged(), await owing.states(), await owing.meter.audit()) == (charged, [state], [])


async def test_pausing_collection_does_not_lift_what_a_dispute_has_stopped(owing, stripe):
    stripe.dispute(a_payment_of(stripe))
    await owing.collect()
    for switch in (owing.meter.billing.pause_collection, owing.meter.billing.resume_collection):
        await switch()
        await owing.collect()
        stripe.collect()
        assert (owing.charged(), await owing.states()) == ([], ["unpaid"])


async def test_a_dispute_stops_the_retries_of_a_declined_invoice(owing, stripe):
    owing.card["outcome"] = "decline"
    await owing.collect()
    owing.card["outcome"] = "succeed"
    stripe.dispute(a_payment_of(stripe))
    stripe.add_card("cus_acme", "1111")
    await owing.collect()
    stripe.collect()

    assert (owing.charged(), await owing.states()) == ([], ["unpaid"])


@pytest.mark.parametrize("is_delivered", [False, True])
async def test_any_refund_since_the_agreement_stops_top_ups(short, stripe, is_delivered):
    await short.collect()
    short.wait_until(day(1, 16))
    await short.agree()
    event = stripe.refund(stripe.charges[0]["source"], 1)
    if is_delivered:
        await short.receive(event)
    await short.spend(1000)
    await short.collect()
    assert (short.charged(), "refunded" in await stopped(short)) == ([1000], True)

    short.wait_until(day(1, 17))
    await short.agree()
    await short.collect()
    assert short.charged() == [1000, 1000]


async def test_a_top_up_uses_only_a_method_that_can_pay_for_it(customer, stripe):
    stripe.add_bank_account("cus_acme", "sepa_debit")
    stripe.add_bank_account("cus_acme", "boleto")
    stripe.add_card("cus_acme", "1111")["card"].update(exp_year=2026, exp_month=12)
    assert (await customer.agree(threshold=1001)).card == "visa 4242"

    customer.card["card"].update(exp_year=2026, exp_month=12)
    await customer.collect()
    assert (customer.charged(), "has expired" in await stopped(customer)) == ([], True)
    with pytest.raises(InvalidRequest, match="can pay USD off session"):
        await customer.agree()


@pytest.mark.parametrize(
    ("taxing", "charged", "earned"),
    [
        ({"automatic_tax": True}, 1200, 1000),
        ({"tax_rates": ["txr_on"]}, 1075, 1000),
        ({"tax_rates": ["txr_in"]}, 1000, 800),
    ],
)
async def test_a_top_up_is_taxed_once_that_is_agreed_to(
    short, stripe, configure, books, taxing, charged, earned
):
    stripe.tax_percent = 20
    stripe.add("tax_rate", id="txr_on", percentage=7.5, inclusive=False)
    stripe.add("tax_rate", id="txr_in", percentage=25, inclusive=True)
    async with Stepmeter(
        configure(plans=PLANS, packs=PACKS, stripe={"base_url": stripe.url, **taxing})
    ) as short.meter:
        await short.collect()
        assert (short.charged(), "without tax" in await stopped(short)) == ([], True)
        assert (await short.agree()).plus_tax
        await short.collect()

    assert short.charged() == [charged]
    assert books.sql("SELECT amount FROM stepmeter.revenue WHERE kind = 'pack'") == [{"amount": earned}]
