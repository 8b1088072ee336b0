"""Follows the manual's steps for a lost Temporal and for going back, with every kind of work under way."""

import json
import threading
import uuid
from dataclasses import replace
from datetime import timedelta

import pytest
from temporalio.api.workflowservice.v1 import RegisterNamespaceRequest
from temporalio.client import Client

from chaos.processes import Recipe, run_script
from chaos.releases import RELEASES
from stepmeter import StepmeterPlugin
from stepmeter.dev.temporal import LocalTemporal
from stepmeter.testing import Answer
from stepmeter.testing.stripe import checkout_event, sign
from tests.billing.account import SECRET, day
from tests.billing.conftest import acme as acme
from tests.billing.conftest import configure as configure
from tests.billing.conftest import stripe_api as stripe_api
from tests.billing.selling.conftest import PACKS, PLANS
from tests.billing.selling.conftest import customer as customer
from tests.billing.selling.conftest import owing as owing
from tests.billing.selling.conftest import stripe as stripe
from tests.releases import unpacked
from tests.runner import until
from tests.upgrade import program, underway
from tests.upgrade.test_upgrade import working
from tests.upgrade.underway import Errand, TwoSteps

OLD_PLANS = {
    "pro": {"credits": 10},
    "single": {"credits": 10, "enforcement": "strict"},
    "empty": {"credits": 0},
}
NEW_RULES = {
    "pro": {
        "rollover": {},
        "refills": [{"credits": 1, "every": "day"}],
        "caps": [{"calls": 9, "per": "day"}],
    },
    "single": {"concurrent_calls": 1},
}
NEW_PLANS = {name: plan | NEW_RULES.get(name, {}) for name, plan in OLD_PLANS.items()}


@pytest.fixture
def stepmeter_settings(configure):
    return configure(plans=PLANS | NEW_PLANS, packs=PACKS)


@pytest.fixture
def new(stepmeter_env, stepmeter_settings, stepmeter_temporal, tmp_path):
    """Today's worker. It has no key for Stripe and does not sweep, so a payment that is due stays so."""
    settings = {"task_queue": stepmeter_settings.task_queue, "sweep_interval_seconds": 0}
    settings |= {"plans": PLANS | NEW_PLANS, "packs": PACKS}
    queue, application = f"test-{uuid.uuid4().hex}", f"{underway.__name__}:application"
    return Recipe(stepmeter_temporal.address, queue, stepmeter_env, settings, application, tmp_path / "log")


@pytest.fixture
def interrupt(owing, meter, books, stand_in):
    """Starts four runs, and kills their worker once each is in the state that its name says."""

    async def interrupt(recipe, client):
        for plan in NEW_PLANS:
            await meter.organizations.create(plan, plan=plan)
        owing.wait_until(day(3, 10, 1) + timedelta(minutes=5))  # `pro` has rolled its 10 credits over.
        gate = threading.Event()
        stand_in.responder = lambda request: Answer("Hi", gate=gate if request.prompt == "single" else None)
        async with working(recipe, client) as runner:
            runs = {"pending": await runner.start(TwoSteps, Errand("pro"))}
            runs["waiting"] = await runner.start(TwoSteps, Errand("empty", waits_for_credits=True))
            runs["in flight"] = await runner.start(TwoSteps, Errand("single"))
            await until(lambda: len(stand_in.requests) == 2)
            runs["in line"] = await runner.start(TwoSteps, Errand("single"))
            await until(lambda: books.sql("SELECT FROM stepmeter.turns, stepmeter.waiters"))
            await until(lambda: books.counters()[1] == 1)
        gate.set()
        return runs

    return interrupt


async def finish(*runs):
    for run in runs:
        await run.signal(TwoSteps.go_on)
    for run in runs:
        await run.result()


async def used(meter):
    return {plan: (await meter.quota(plan).status()).used for plan in NEW_PLANS}


async def paid(owing):
    return await owing.states() == ["paid"]


@pytest.mark.parametrize("keeps_its_name", [True, False])
async def test_work_goes_on_in_a_new_namespace(keeps_its_name, interrupt, new, owing, meter, books, serve):
    namespace = "default" if keeps_its_name else f"test-{uuid.uuid4().hex}"
    client = await Client.connect(new.address, namespace=namespace, plugins=[StepmeterPlugin(meter)])
    if not keeps_its_name:
        request = RegisterNamespaceRequest(namespace=namespace)
        request.workflow_execution_retention_period.FromTimedelta(timedelta(days=1))
        await client.workflow_service.register_namespace(request)
    with LocalTemporal(ui=False) as lost:
        lost_client = await Client.connect(lost.address)
        runs = await interrupt(replace(new, address=lost.address), lost_client)
        await meter.sweep(lost_client)  # It hands the payment to Temporal.
        owing.stripe.happen(pack := checkout_event(customer="cus_acme", pack="boost", at=day(3, 10, 1)))
        body = json.dumps(pack).encode()
        assert (await meter.billing.handle_webhook(lost_client, body, sign(body, SECRET))).status == 200
    # A quarter of an hour passes for the ledger, and a minute for the lines, which go by the wall clock.
    owing.wait_until(day(3, 10, 1) + timedelta(minutes=20))
    books.sql("UPDATE stepmeter.turns SET asked_at = asked_at - interval '1 minute'")
    books.sql("UPDATE stepmeter.waiter_looks SET looked_at = looked_at - interval '1 minute'")

    runner = await serve(TwoSteps, client=client)
    await meter.sweep(client)
    await meter.billing.reconcile()

    assert (books.counters()[1], (await owing.quota.status()).extra_remaining) == (0, 1000)
    assert (await meter.usage.refund("pro", workflow_id=runs["pending"].id)).credits == 1
    await meter.quota("empty").grant(2)
    errands = Errand("pro"), Errand("single"), Errand("empty", waits_for_credits=True)
    await finish(*[await runner.start(TwoSteps, errand) for errand in errands])
    await until(lambda: paid(owing))
    assert await used(meter) == {"pro": 2, "single": 2, "empty": 2}
    assert (owing.charged(), await meter.audit()) == ([150], [])


async def test_the_last_release_takes_over_and_hands_back(
    interrupt, new, owing, meter, metered_client, tmp_path
):
    source = unpacked(RELEASES[-1], tmp_path)
    await meter.billing.pause_collection()
    runs = await interrupt(new, metered_client)
    await meter.sweep(metered_client)

    # Release 0.2 would not obey the pause, so it gets no key for Stripe either.
    old = replace(new, source=source, settings=new.settings | {"plans": PLANS | OLD_PLANS})
    await meter.quota("empty").grant(2)
    async with working(old, metered_client):
        await finish(runs["pending"], runs["in flight"], runs["waiting"])
    assert (await run_script(old, f"{program.__name__}:read"))["audit"] == []
    assert (await used(meter), owing.charged()) == ({"pro": 2, "single": 2, "empty": 2}, [])

    async with working(new, metered_client):
        await finish(runs["in line"])
    await meter.billing.resume_collection()
    await owing.collect()
    assert await used(meter) == {"pro": 2, "single": 4, "empty": 2}
    # The day's refill paid for the first step, and a rolled credit for the second.
    status = await meter.quota("pro").status()
    assert (status.allowance_used, status.remaining) == (0, 10 + 9)
    assert (owing.charged(), await meter.audit()) == ([150], [])
