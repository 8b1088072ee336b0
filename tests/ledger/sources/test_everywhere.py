"""Refusals, waiting, reports, the API, the commands and the pages all know the sources, and the unit."""

import re
from datetime import UTC, datetime

import pytest

from stepmeter.core.money import CreditFormat
from stepmeter.web import create_app
from tests.books import spend
from tests.jobs import Ask, Job
from tests.ledger.sources.customer import noon, pro
from tests.limits.calls import Customer
from tests.runner import until
from tests.web.serving import BEARER, TOKEN, serving

settings = pytest.mark.stepmeter
DAILY = {"credits": 2, "every": "day", "monthly_cap": 4}
DOLLARS = {"name": "USD", "credits": 10_000}
IN_DOLLARS = """
credit_unit = { name = "USD", credits = 10000 }
[plans.pro]
credits = 20000
refills = [{ credits = 500, every = "week", models = ["*:small"] }]
"""


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return {**stepmeter_env, "STEPMETER_API_TOKEN": TOKEN}


def midnight(month, day):
    return datetime(2027, month, day, tzinfo=UTC)


@settings(**pro(0, refills=[DAILY, {"credits": 3, "every": "week", "models": ["*:large"]}]))
async def test_a_refusal_names_the_first_refill_or_renewal_that_has_room(acme, meter):
    async def next_room(model, credits=1):
        refusal = await Customer(meter).refusal(f"openai:{model}", credits=credits)
        return refusal.renews_at.replace(second=0, microsecond=0)

    await acme.at(1, 12).call(9, model="large")
    assert await next_room("small") == midnight(1, 13)
    assert await next_room("large", 3) == midnight(1, 18)
    await acme.at(1, 13).call(9)
    assert await next_room("small") == noon(2, 10)


@settings(**pro(0, refills=[DAILY | {"credits": 1, "models": ["openai:*"]}]))
async def test_a_step_that_waits_for_credits_goes_on_with_tomorrows_refill(acme, runner, books):
    await runner.run(Ask, Job())
    waiting = await runner.start(Ask, Job(options={"wait_for_credits": 3 * 86_400}))
    await until(lambda: books.sql("SELECT FROM stepmeter.waiters"))
    books.set_clock(midnight(1, 11))
    await waiting.result()
    assert (await acme.quota.status()).used == 2


@settings(
    **pro(rollover={}, refills=[DAILY]), alerts={"thresholds": [50], "workflow": "A", "task_queue": "a"}
)
async def test_alerts_count_the_allowance_alone_and_the_statement_counts_each_source(acme, meter, books):
    await acme.at(2, 10).call(2 + 10 + 4)
    assert books.sql("SELECT FROM stepmeter.alerts") == []
    await acme.call(1, "last")
    assert books.sql("SELECT used FROM stepmeter.alerts") == [{"used": 5}]
    statement = await meter.usage.statement("2027-02")
    assert statement.used_by_source == {"refill": 2, "rollover": 10, "allowance": 5}


@pytest.mark.parametrize(
    ("unit", "credits", "shown"),
    [
        (CreditFormat(), 12_500, "12,500 credits"),
        (CreditFormat(), 1, "1 credit"),
        (CreditFormat("usd", 10_000), 12_500, "$1.25"),
        (CreditFormat("usd", 10_000), 9_999, "$0.9999"),
        (CreditFormat("usd", 10_000), 0, "$0.00"),
        (CreditFormat("usd", 10_000), -(10**7), "-$1,000.00"),
        (CreditFormat("usd", 1), 10**15, "$1,000,000,000,000,000.00"),
        (CreditFormat("usd", 3), 1, "$0.33"),
        (CreditFormat("usd", 400), 1, "$0.0025"),
        (CreditFormat("eur", 100), 5, "0.05 EUR"),
        (CreditFormat("jpy", 10), 1_000, "100 JPY"),
    ],
)
def test_credits_are_shown_in_the_unit(unit, credits, shown):
    assert unit.amount(credits) == shown


@settings(**pro(20_000, rollover={}), credit_unit=DOLLARS)
async def test_the_api_stays_in_credits_while_the_pages_show_money(acme, meter):
    await spend(meter, 7_500)
    acme.at(2, 10)
    async with serving(create_app(meter)) as web:
        web.headers.update(BEARER)
        body = {"credits": 500, "first": True, "models": ["*:small"]}
        grant = (await web.post("/api/v1/organizations/acme/grants", json=body)).json()
        quota = (await web.get("/api/v1/organizations/acme/quota")).json()
        page, listing = [(await web.get(f"{path}?span=12m")).text for path in ("/organizations/acme", "/")]

    assert grant.items() >= body.items()
    assert [(each["source"], each["remaining"], each["models"]) for each in quota["balances"]] == [
        ("grant", 500, ["*:small"]),
        ("rollover", 12_500, None),
        ("allowance", 20_000, None),
    ]
    text = " ".join(re.sub(r"<[^>]*>", " ", page).split())
    assert "Credits left $3.25" in text
    assert re.search(r"Only for \*:small \$0.05 Never Rolled over \$1.25 Never Allowance \$2.00 10 Mar", text)
    assert "$3.25 left" in listing
    assert not re.search("12,500|20,000|7,500", text + listing)


@settings(**pro(20_000))
async def test_the_commands_grant_list_the_sources_and_show_money(acme, meter, cli, configure):
    configure(IN_DOLLARS)
    await spend(meter, 7_500)
    added = await cli.text("grants", "add", "acme", 300, "--first", "--model", "*:a", "--model", "openai:b")
    status = await cli.text("quota", "status", "acme")

    assert "$0.03 $0.00 $0.00 - first, for *:a, openai:b" in added
    assert "Used $0.75 of $2.00 (37%)\n" in status
    assert "Remaining $1.25\n" in status
    assert "Weekly refill $0.05 2027-01-11 00:00 UTC *:small" in status
    assert "-$0.75" in await cli.text("quota", "entries", "acme")
    assert (await cli.json("quota", "status", "acme"))["remaining"] == 12_500


@settings(**pro())
async def test_doctor_names_older_processes_once_a_rule_is_set_that_they_would_skip(
    acme, runner, books, cli, configure
):
    async def findings():
        return (await cli.run("doctor", "--json", "--only=worker")).out

    # As release 0.2 notes that it is live.
    books.sql(
        "INSERT INTO stepmeter.processes SELECT gen_random_uuid(), 1, oid::bigint, '7@old-host', 'default',"
        " 'q', '{}', now() + interval '1 hour' FROM pg_database WHERE datname = current_database()"
    )
    assert "older release" not in await findings()
    await acme.quota.grant(1, first=True)
    configure("[plans.growth]\nconcurrent_calls = 2")

    found = await findings()

    assert r"older release of Stepmeter: \"7@old-host\". " in found
    assert "plans.growth.concurrent_calls, grants with `first` or `models`" in found
    configure('enforcement = "observe"')
    assert "plans.growth.enforcement = " in await findings()
