"""What the tests of importing and exporting share."""

from tests.billing.account import day

TODAY = day(1, 10, 12)
HEADER = "id,plan,period_start,used,extra_credits"
PLANS = {
    "pro": {"credits": 2000, "stripe_prices": ["price_pro"]},
    "starter": {"credits": 1000, "stripe_prices": ["price_starter"], "rollover": {}},
    "growth": {"credits": 5000, "stripe_prices": ["price_growth"], "rollover": {}},
    "team": {"credits": 100, "stripe_prices": ["price_team"], "per_seat": True},
    "endless": {"credits": -1},
    "builder": {
        "credits": 100,
        "rollover": {"months": 2},
        "refills": [{"credits": 5, "every": "day", "monthly_cap": 12}],
    },
}


async def left(meter, organization="c7"):
    return (await meter.quota(organization).status()).remaining
