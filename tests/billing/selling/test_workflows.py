"""Payments on a running worker: what starts them, and whom they tell."""

import json

import pytest
from temporalio.client import WorkflowExecutionStatus

from stepmeter.accounts.payments import workflow_id
from stepmeter.testing.stripe import sign
from tests.billing.account import SECRET, day
from tests.billing.selling.conftest import PACKS, PLANS
from tests.jobs import Ask, Job
from tests.ledger.test_alerts import receiver as receiver
from tests.replay.test_scenarios import keep
from tests.runner import until


@pytest.fixture
def stepmeter_settings(configure, receiver):
    alerts = {"webhook_url": receiver.url, "thresholds": []}
    # A waiting step never looks for itself, so only PostgreSQL can wake it.
    return configure(
        {"STEPMETER_ALERT_SECRET": "a"}, plans=PLANS, packs=PACKS, alerts=alerts, wait_poll_seconds=600
    )


async def becomes(customer, *states):
    async def has():
        return await customer.states() == list(states)

    await until(has)


async def alert(receiver):
    [(_, _, body)] = await until(lambda: receiver.received)
    return json.loads(body)


async def test_the_step_that_crosses_the_threshold_buys_the_pack_without_a_sweep(
    customer, runner, meter, books
):
    await customer.agree()
    await customer.spend(900)
    await runner.run(Ask, Job())

    await becomes(customer, "paid")
    [row] = books.sql("SELECT key FROM stepmeter.payments")
    await keep("payment", runner.client.get_workflow_handle(workflow_id(meter.settings, row["key"])))


async def test_a_waiting_workflow_resumes_after_a_top_up(customer, runner, meter):
    await meter.billing.set_overage_limit("acme", 0)
    await customer.spend(1000)
    waiting = await runner.start(Ask, Job(options={"wait_for_credits": 600}))
    await until(lambda: customer.books.sql("SELECT 1 FROM stepmeter.waiters"))
    await customer.agree()
    assert (await waiting.describe()).status == WorkflowExecutionStatus.RUNNING

    await meter.sweep(runner.client)
    await waiting.result()
    assert ((await customer.quota.status()).extra_used, customer.charged()) == (1, [1000])


async def test_a_decline_raises_an_alert(customer, runner, meter, receiver):
    customer.card["outcome"] = "card_declined"
    await customer.agree(threshold=1001)
    await meter.sweep(runner.client)

    sent = await alert(receiver)
    assert (sent["type"], sent["data"]["organization_id"]) == ("top_up.failed", "acme")
    assert "declined" in sent["data"]["reason"]


@pytest.mark.parametrize("news", ["webhook", "sweep"])
async def test_an_unpaid_invoice_alerts_once_and_its_payment_is_noticed(
    customer, runner, meter, stripe, receiver, news
):
    customer.card["outcome"] = "card_declined"
    await customer.spend(1150)
    await customer.renew(2)
    await meter.sweep(runner.client)
    assert (await alert(receiver))["type"] == "overage.unpaid"
    await runner.client.get_workflow_handle(workflow_id(meter.settings, *customer.open_keys())).result()

    customer.card["outcome"] = "succeed"
    stripe.collect()
    if news == "webhook":
        body = json.dumps(stripe.events[-1]).encode()
        assert (await meter.billing.handle_webhook(runner.client, body, sign(body, SECRET))).status == 200
    else:
        customer.wait_until(day(2, 10, 2))
        await meter.sweep(runner.client)
    await becomes(customer, "paid")
    assert (customer.charged(), len(receiver.received)) == ([150], 1)
