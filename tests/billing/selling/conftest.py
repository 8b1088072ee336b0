import pytest

from tests.billing.account import day, paid
from tests.billing.selling.customer import Customer

OVERAGE = {"price": 0.01, "currency": "usd", "limit": 2000}
PLANS = {
    "starter": {"stripe_prices": ["price_starter", "starter-yearly"], "overage": OVERAGE},
    "growth": {"stripe_prices": ["price_growth"], "overage": OVERAGE | {"price": 0.005}},
    "business": {"stripe_prices": ["price_business"], "per_seat": True},
}
PACKS = {"boost": {"credits": 1000, "stripe_price": "price_boost"}, "gift": {"credits": 5}}


@pytest.fixture
def stripe(stripe_api):
    """The stand-in, with the prices of these settings."""
    for name, amount in {"starter": 2500, "growth": 9900, "business": 1500}.items():
        stripe_api.add_price(f"price_{name}", amount, interval="month")
    stripe_api.add_price("price_year", 25_000, interval="year", lookup_key="starter-yearly")
    stripe_api.add_price("price_boost", 1000)
    stripe_api.now = int(day(1, 15).timestamp())
    return stripe_api


@pytest.fixture
def stepmeter_settings(configure, request):
    marked = {k: v for marker in request.node.iter_markers("stepmeter") for k, v in marker.kwargs.items()}
    return configure(**{"plans": PLANS, "packs": PACKS} | marked)


@pytest.fixture
async def customer(acme, stripe):
    """`acme`, which has paid for starter from 10 January and has a card. It is 15 January."""
    customer = Customer(acme.meter, acme.books, stripe)
    await customer.hear(customer.subscription, paid(day(1, 10)))
    return customer


@pytest.fixture
async def owing(customer):
    """It had $1.50 of overage in the period that has just closed."""
    await customer.spend(1150)
    await customer.renew(2)
    return customer


@pytest.fixture
async def short(customer):
    """It has agreed to top-ups, and has just fallen under the threshold."""
    await customer.agree()
    await customer.spend(901)
    return customer


def our_invoices(stripe):
    return [each for each in stripe.objects("invoice") if "metadata" in each]
