"""A seller with plans, a pack and Stripe's stand-in, and `acme`, which pays for Starter."""

import pytest

from stepmeter import Settings
from stepmeter.billing.selling import price_list
from stepmeter.testing.stripe import StandInStripe
from stepmeter.web import customer_link
from tests.billing.account import day, paid
from tests.billing.selling.conftest import PLANS
from tests.billing.selling.customer import Customer

PACKS = {"boost": {"credits": 100, "stripe_price": "price_boost"}, "gift": {"credits": 5}}


@pytest.fixture
def stripe(monkeypatch):
    monkeypatch.setattr(price_list, "_PATIENCE_SECONDS", 60)
    with StandInStripe() as stand_in:
        for name, amount in {"starter": 2500, "growth": 9900, "business": 1500}.items():
            stand_in.add_price(f"price_{name}", amount, interval="month")
        stand_in.add_price("price_year", 25_000, interval="year", lookup_key="starter-yearly")
        stand_in.add_price("price_boost", 200)
        stand_in.now = int(day(1, 15).timestamp())
        yield stand_in


@pytest.fixture
def stepmeter_settings(stepmeter_env, stripe, request):
    marked = {k: v for marker in request.node.iter_markers("stepmeter") for k, v in marker.kwargs.items()}
    usual = {"stripe": {"base_url": stripe.url}, "plans": PLANS, "packs": PACKS}
    return Settings.load(env=stepmeter_env | {"STRIPE_API_KEY": stripe.api_key}, **usual | marked)


@pytest.fixture
async def newcomer(meter, books, stripe):
    """On the free plan, with a card. It is 15 January 2027."""
    books.set_clock(day(1, 1))
    await meter.organizations.create("acme", stripe_customer_id="cus_acme")
    books.set_clock(day(1, 15))
    return Customer(meter, books, stripe)


@pytest.fixture
async def customer(newcomer):
    """It has paid for Starter from 10 January."""
    await newcomer.hear(newcomer.subscription, paid(day(1, 10)))
    return newcomer


@pytest.fixture
def link(meter, newcomer):
    return customer_link(meter, "acme", billing=True)
