"""Top-ups around a renewal. Acme has 150 credits left when January ends, and buys a pack below 100."""

import pytest

from tests.billing.account import day, paid

FEBRUARY = day(2, 10)


def unpaid_renewal(change):
    event = paid(FEBRUARY, at=day(2, 10, 1)) | {"type": f"invoice.{change}"}
    event["data"]["object"] |= {"status": "open", "attempted": True}
    return event


@pytest.mark.parametrize(
    ("news", "charged", "remaining"),
    [
        (paid(FEBRUARY), [], 1000),
        (unpaid_renewal("finalized"), [], 1000),
        (unpaid_renewal("payment_failed"), [1000], 1050),
    ],
    ids=["paid by card", "debit under way", "failed"],
)
async def test_no_top_up_is_bought_until_the_renewal_has_failed(customer, news, charged, remaining):
    await customer.agree()
    await customer.spend(850)
    await customer.change(FEBRUARY, period_start=FEBRUARY)
    await customer.spend(100)
    await customer.collect()
    assert await customer.states() == []

    customer.wait_until(day(2, 10, 1))
    await customer.receive(news)
    customer.wait_until(day(2, 13))
    await customer.collect()
    assert (customer.charged(), (await customer.quota.status()).remaining) == (charged, remaining)
