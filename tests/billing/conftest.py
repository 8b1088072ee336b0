import uuid

import pytest

from stepmeter import Settings
from stepmeter.testing.stripe import StandInStripe
from stepmeter.worker import own_worker
from tests.billing.account import PACKS, PLANS, SECRET, Account, day


@pytest.fixture
def stripe_api():
    """A test that asks for it also has `STRIPE_API_KEY` set."""
    with StandInStripe() as stand_in:
        yield stand_in


@pytest.fixture
def configure(request, stepmeter_env):
    """Makes this test's settings, with overrides."""
    env = {**stepmeter_env, "STRIPE_WEBHOOK_SECRET": f"{SECRET},whsec_former"}
    base = {"task_queue": f"stepmeter-{uuid.uuid4().hex}", "sweep_interval_seconds": 0}
    base |= {"plans": PLANS, "packs": PACKS}
    if "stripe_api" in request.fixturenames:
        stand_in = request.getfixturevalue("stripe_api")
        env["STRIPE_API_KEY"] = stand_in.api_key
        base["stripe"] = {"base_url": stand_in.url, "reconcile_interval_seconds": 0}
    for marker in request.node.iter_markers("stepmeter"):
        base |= marker.kwargs
    return lambda variables=(), **overrides: Settings.load(env=env | dict(variables), **base | overrides)


@pytest.fixture
def stepmeter_settings(configure):
    return configure()


@pytest.fixture
async def acme(meter, books):
    """On the free plan since 1 January 2027, and linked to `cus_acme`. It is now 15 January."""
    books.set_clock(day(1, 1))
    await meter.organizations.create("acme", stripe_customer_id="cus_acme")
    books.set_clock(day(1, 15))
    return Account(meter, books)


@pytest.fixture
async def client(meter, metered_client):
    """A Temporal client, while Stepmeter's own worker runs."""
    async with own_worker(metered_client, meter):
        yield metered_client


@pytest.fixture
def short_waits(monkeypatch):
    monkeypatch.setattr("stepmeter.billing.api.RATE_LIMIT_WAITS_SECONDS", (0.001,) * 5)
