import pytest

from tests.ledger.sources.customer import Customer, noon


@pytest.fixture
async def acme(meter, books):
    """On the plan `pro` since noon on Sunday, 10 January 2027. It must leave books that the audit accepts."""
    books.set_clock(noon(1, 10))
    await meter.organizations.create("acme", plan="pro")
    yield Customer(meter, books)
    assert await meter.audit() == []
