"""The period in which usage counts when its caller gives it a date."""

from datetime import UTC, datetime, timedelta

import pytest

from tests.books import spend
from tests.ledger.steps import admit

MADE = datetime(2027, 3, 10, 12, tzinfo=UTC)
MINUTE, DAY = timedelta(minutes=1), timedelta(days=1)


async def upgraded(meter):
    await meter.organizations.create("acme")
    await meter.quota("acme").upgrade_to_paid(100)


@pytest.mark.parametrize(
    "make",
    [
        pytest.param(lambda meter: meter.organizations.list(), id="by the usage"),
        pytest.param(lambda meter: meter.organizations.create("acme"), id="by create"),
        pytest.param(lambda meter: meter.organizations.create("acme", plan="trial"), id="on trial"),
        pytest.param(admit, id="by its first call"),
        pytest.param(upgraded, id="and upgraded at once"),
    ],
)
async def test_usage_from_just_before_an_organization_was_made_counts_in_its_first_period(meter, books, make):
    books.set_clock(MADE)
    await make(meter)

    await spend(meter, 7, timestamp=MADE - 45 * DAY)
    await spend(meter, 30, timestamp=MADE - MINUTE)
    await spend(meter, 10, timestamp=MADE - 2 * DAY)

    assert ((await meter.quota("acme").status()).used, await meter.audit()) == (40, [])


@pytest.mark.parametrize("was_used", [False, True])
@pytest.mark.parametrize("ending", ["renewal", "upgrade", "reset"])
async def test_usage_that_belongs_to_the_first_period_is_not_taken_from_the_next(
    meter, books, ending, was_used
):
    books.set_clock(MADE)
    await meter.organizations.create("acme")
    if was_used:
        await spend(meter, 1)
    books.set_clock(MADE + (32 if ending == "renewal" else 5) * DAY)
    if ending == "upgrade":
        await meter.quota("acme").upgrade_to_paid(100)
    elif ending == "reset":
        await meter.quota("acme").reset()

    for moment in (MADE - MINUTE, MADE + 5 * DAY - MINUTE):
        await spend(meter, 40, timestamp=moment)

    assert ((await meter.quota("acme").status()).used, await meter.audit()) == (0, [])
