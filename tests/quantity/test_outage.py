"""A `meter.spend` block while PostgreSQL is away."""

import pytest

from stepmeter import DatabaseUnavailable, Settings
from tests.quantity.conftest import PRICES
from tests.runner import until


@pytest.fixture
def stepmeter_settings(stepmeter_env, stepmeter_postgres, relay):
    url = stepmeter_env["STEPMETER_DATABASE_URL"].replace(f":{stepmeter_postgres.port}/", f":{relay.port}/")
    return Settings.load(env=stepmeter_env | {"STEPMETER_DATABASE_URL": url}, models=PRICES)


async def test_a_block_that_ends_in_an_outage_is_charged_afterwards_and_none_begins(meter, relay, books):
    async with meter.spend("acme", "app:ocr", quantity=10, idempotency_key="scan") as spending:
        relay.cut()
    with pytest.raises(DatabaseUnavailable):
        async with meter.spend("acme", "app:ocr"):
            pytest.fail("The block has run without the guard.")
    assert (spending.credits, spending.is_duplicate, books.journal()) == (20, False, [])

    relay.is_up = True

    await until(books.journal)
    assert (await meter.quota("acme").status()).used == 20
