"""Billing's background work goes on around an organization that is locked."""

import pytest

from stepmeter import Stepmeter
from tests.billing.account import subscribed
from tests.db.locks import locked

pytestmark = pytest.mark.stepmeter(database_timeout_seconds=1)


async def plans(meter):
    return [each.plan for each in await meter.organizations.list()]


async def test_reconciliation_passes_over_a_locked_organization(
    acme, meter, stripe_api, stepmeter_env, caplog
):
    await meter.organizations.create("globex", stripe_customer_id="cus_globex")
    stripe_api.happen(subscribed(), subscribed(customer="cus_globex"))

    with locked(stepmeter_env, "acme"):
        await meter.billing.reconcile()

    assert (await plans(meter), "Could not reconcile" in caplog.text) == (["free", "starter"], True)
    await meter.billing.reconcile()
    assert await plans(meter) == ["starter", "starter"]


async def test_the_retry_of_kept_events_passes_over_a_locked_organization(
    acme, meter, configure, stepmeter_env
):
    await meter.organizations.create("globex", stripe_customer_id="cus_globex")
    await acme.receive(*(subscribed(customer=each, price="price_new") for each in ("cus_acme", "cus_globex")))

    async with Stepmeter(configure(plans={"growth": {"stripe_prices": ["price_new"]}})) as restarted:
        with locked(stepmeter_env, "acme"):
            await restarted.billing.retry()
        assert await plans(meter) == ["free", "growth"]
        await restarted.billing.retry()

    assert await plans(meter) == ["growth", "growth"]
