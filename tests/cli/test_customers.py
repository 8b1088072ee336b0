"""The commands for organizations, quota, grants, usage and models."""

import csv
import io
from datetime import UTC, datetime
from decimal import Decimal

import pytest

from stepmeter import Usage, UsageRequest
from stepmeter.cli import commands
from tests.books import spend
from tests.ledger.runs import Run

pytestmark = pytest.mark.usefixtures("acme")


def call(**fields):
    defaults = {"usage": Usage(100, 20), "cost": Decimal("0.002"), "credits": 1}
    return UsageRequest(organization_id="acme", provider="openai", model="m", **defaults | fields)


async def test_an_organization_is_created_linked_and_deleted(cli, meter):
    created = await cli.json(
        "organizations", "create", "globex", "--plan", "Growth", "--stripe-customer", "cus_1"
    )
    assert (created["plan"], created["stripe_customer_id"]) == ("growth", "cus_1")
    assert "globex growth cus_1" in await cli.text("organizations", "list")
    await cli.text("organizations", "set-stripe-customer", "globex", "none")
    assert (await cli.json("organizations", "show", "globex"))["stripe_customer_id"] is None
    await cli.text("organizations", "delete", "globex", "--yes")
    assert await meter.organizations.get("globex") is None


async def test_nothing_is_deleted_from_a_script_without_yes(cli, meter):
    assert "--yes" in await cli.error("organizations", "delete", "acme", stdin=b"y\n")
    assert await meter.organizations.get("acme")


async def test_a_list_goes_through_every_page(cli, meter, monkeypatch):
    monkeypatch.setattr(commands, "MAX_PAGE", 2)
    for name in "bcd":
        await meter.organizations.create(name)
        await meter.quota("acme").grant(ord(name))
    assert [each["id"] for each in await cli.json("organizations", "list")] == ["acme", "b", "c", "d"]
    assert [each["credits"] for each in await cli.json("grants", "list", "acme")] == [100, 99, 98]


async def test_a_forgotten_user_leaves_the_credits(cli, meter, books):
    await meter.usage.track_usage(call(user_id="maria"))
    await cli.text("organizations", "forget-user", "acme", "maria", "--yes")
    assert [(row["user_id"], row["credits"]) for row in books.rows()] == [(None, 1)]


async def test_an_upgrade_keeps_usage_and_shows_in_the_history(cli, meter):
    await cli.text("quota", "upgrade", "acme", "--plan", "starter")
    await meter.usage.track_usage(call(credits=800))
    shown = await cli.text("quota", "upgrade", "acme", "--plan", "growth", "--reason", "Signed today")
    assert "Used 800 of 5,000 (16%)\nRemaining 4,200" in shown
    assert "growth 5,000 - Set to paid by the operator: Signed today" in await cli.text(
        "quota", "history", "acme"
    )
    assert (await cli.json("quota", "reset", "acme"))["used"] == 0
    assert (await cli.json("quota", "downgrade", "acme"))["limit"] == 100
    assert (await cli.json("quota", "trial", "acme"))["limit"] == 50


async def test_a_limit_is_read_as_it_is_printed(cli):
    for typed, limit in {"12,500": 12_500, "Unlimited": -1, "0": 0, "-1": -1}.items():
        assert (await cli.json("quota", "upgrade", "acme", "--credits", typed))["limit"] == limit
    assert "Used 0 of unlimited\nRemaining unlimited" in await cli.text("quota", "status", "acme")
    for unclear in ("1,5", "1.000", "lots"):
        assert "not a whole number" in await cli.error("quota", "upgrade", "acme", "--credits", unclear)


async def test_user_budgets_are_set_and_removed(cli, books):
    await cli.text("quota", "set-user-budget", "acme", "20")
    await cli.text("quota", "set-user-budget", "acme", "5", "--user", "maria")
    assert books.sql("SELECT user_budget FROM stepmeter.organizations") == [{"user_budget": 20}]
    assert books.sql("SELECT user_id, credits FROM stepmeter.user_budgets") == [
        {"user_id": "maria", "credits": 5}
    ]
    await cli.text("quota", "set-user-budget", "acme", "none")
    assert books.sql("SELECT user_budget FROM stepmeter.organizations") == [{"user_budget": None}]


async def test_a_grant_is_added_once_and_revoked(cli):
    add = ("grants", "add", "acme", 500, "--expires", "2099-01-31", "--idempotency-key", "ticket-7")
    grant = await cli.json(*add)
    assert grant["expires_at"] == "2099-01-31T00:00:00+00:00"
    assert await cli.json(*add) == grant
    assert "Extra credits 0 used, 500 left\nRemaining 600" in await cli.text("quota", "status", "acme")
    assert (await cli.json("grants", "revoke", "acme", grant["id"]))["revoked"] == 500
    assert (await cli.json("grants", "add", "acme", "1,000", "--expires", "Never"))["expires_at"] is None


async def test_other_numbers_are_read_as_credits_are(cli):
    assert len((await cli.json("usage", "stats", "acme", "--days", "1,000"))["buckets"]) == 1000
    for wrong, words in {
        ("usage", "runs", "--limit", "1,001"): "from 1 to 1,000. See",
        ("grants", "revoke", "acme", "first"): "not a whole number",
        ("serve", "--port", "80a"): "not a whole number",
    }.items():
        assert words in await cli.error(*wrong, status=2)


async def test_statistics_cover_the_days_asked_for(cli, meter):
    days = [datetime(2026, 3, day, 12, tzinfo=UTC) for day in (1, 2, 2, 3)]
    await meter.usage.track_usage_batch([call(timestamp=day, user_id="maria") for day in days])
    span = ("acme", "--period-start", "2026-03-02", "--period-end", "2026-03-03")
    shown = await cli.text("usage", "stats", *span, "--by-user")
    assert "2026-03-02 2 240 2 $0.0040\n2026-03-03 1 120 1 $0.0020\nTotal 3 360 3 $0.0060" in shown
    assert "maria other openai:m platform 3 360 3 $0.0060" in shown
    [month] = (await cli.json("usage", "stats", *span, "--interval", "month"))["buckets"]
    assert (month["start"], Decimal(month["totals"]["cost"])) == ("2026-03-01", Decimal("0.006"))
    assert "There is no usage" in await cli.text("usage", "stats", "acme", "--period-end", "2026-02-01")


async def test_the_export_goes_to_standard_output_or_a_file(cli, meter, tmp_path):
    await meter.usage.track_usage(call(user_id="zoë", credits=3))
    printed = (await cli.run("usage", "export", "acme")).out
    assert [(row["user_id"], row["credits"]) for row in csv.DictReader(io.StringIO(printed))] == [
        ("zoë", "3")
    ]
    await cli.text("usage", "export", "acme", "--output", "usage.csv")
    assert "No organization" in await cli.error("usage", "export", "acne", "--output", "usage.csv")
    assert (tmp_path / "usage.csv").read_bytes().decode() == printed
    assert "cannot be written" in await cli.error("usage", "export", "acme", "--output", "missing/usage.csv")


async def test_models_show_their_prices_and_an_organizations_default(cli, configure):
    configure(
        '[models."openai:house"]\ncredits = 4\ninput_usd_per_million = 0.075\noutput_usd_per_million = 10'
    )
    assert await cli.json("models", "set-default", "acme", "OpenAI:house") == {"llm": "openai:house"}
    shown = await cli.text("models", "list", "--provider", "openai", "--organization", "acme")
    assert "openai:house (default) llm 4 $0.075 $10.00 yes" in shown
    assert "anthropic:" not in shown
    assert await cli.json("models", "set-default", "acme", "none") == {}


async def test_a_command_reads_the_amounts_and_dates_that_it_prints(cli, acme):
    shown = await cli.text("grants", "add", "acme", "1,000", "--expires", "2099-01-23 05:42 UTC")
    assert "1,000 0 0 2099-01-23 05:42 UTC" in shown
    assert "like 5000 or 5,000" in await cli.error("grants", "add", "acme", "1.000", status=2)
    assert "Renews Never: a trial does not refill" in await cli.text(
        "quota", "trial", "acme", "--credits", "2 500"
    )


async def test_names_and_user_budgets_are_read_back(cli):
    assert "Name Globex" in await cli.text("organizations", "create", "globex", "--name", "Globex")
    assert "Name Acme Inc." in await cli.text("organizations", "set-name", "acme", "Acme Inc.")
    assert "Acme Inc." in await cli.text("organizations", "list")
    assert (await cli.json("organizations", "set-name", "acme", ""))["name"] is None
    await cli.text("quota", "set-user-budget", "acme", "1,500")
    await cli.text("quota", "set-user-budget", "acme", "5", "--user", "ann", "--reason", "Intern")
    assert (await cli.text("quota", "user-budgets", "acme")).endswith("(every other user) 1,500 -\nann 5 0")
    assert "Intern" in await cli.text("quota", "history", "acme")


@pytest.mark.stepmeter(plans={"starter": {"overage": {"price": 0.01, "limit": 300}}})
async def test_overage_is_shown_apart_from_the_allowance(cli, configure, meter):
    configure("plans.starter.overage = { price = 0.01, limit = 300 }")
    await meter.organizations.set_stripe_customer("acme", "cus_1")
    await meter.quota("acme").upgrade_to_paid(plan="starter")
    await spend(meter, 1020)
    shown = await cli.text("quota", "status", "acme")
    assert "Used 1,000 of 1,000 (100%)\nOverage 20 used, 280 left" in shown


async def test_a_likely_slip_is_done_and_warned_of(cli, acme):
    for arguments, words in {
        ("organizations", "create", "globex "): "has a space",
        ("models", "set-default", "acme", "openai:text-embedding-3-small"): "an embedding model",
    }.items():
        outcome = await cli.run(*arguments)
        assert outcome.status == 0 and outcome.err.startswith("Warning: ") and words in outcome.err


async def test_a_refund_says_what_came_back_and_what_did_not(cli, meter):
    grant = await cli.json("grants", "add", "acme", 5, "--amount", "2.50", "--currency", "usd")
    await Run(meter).complete(credits=103)
    await cli.text("grants", "revoke", "acme", grant["id"])
    refund = ("usage", "refund", "acme", "--workflow", "ticket")

    said = await cli.text(*refund, "--reason", "Sorry")

    assert (grant["amount"], (await cli.json(*refund))["credits"]) == ("2.50", 0)
    assert "Refunded 100 credits." in said and "3 credits that a revoked grant paid" in said
    assert "Refunded 100" in await cli.text("quota", "status", "acme")
    assert "Give either" in await cli.error("usage", "refund", "acme")
