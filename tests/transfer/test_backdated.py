"""The result of `track_usage` says when the usage is from before the present period."""

from datetime import timedelta

import pytest

from tests.billing.account import day
from tests.books import spend
from tests.transfer.files import HEADER, PLANS, TODAY, left

pytestmark = pytest.mark.stepmeter(plans=PLANS)


async def test_usage_that_is_dated_before_the_present_period_says_so(load, meter):
    await load(HEADER, "c7,pro,2026-12-28,1200,50")
    within = await spend(meter, 5, "c7", timestamp=day(1, 2))
    assert (within.is_backdated, within.counted_in) == (False, None)
    for _ in range(2):
        before = await spend(meter, 7, "c7", timestamp=day(12, 20, year=2026), idempotency_key="old")
        assert (before.is_backdated, before.counted_in) == (True, day(11, 28, year=2026))
    assert await left(meter) == 845

    await meter.organizations.create("acme")
    early = await spend(meter, 7, timestamp=TODAY - timedelta(days=2))
    assert (early.is_backdated, early.counted_in) == (True, (await meter.quota("acme").status()).period_start)
