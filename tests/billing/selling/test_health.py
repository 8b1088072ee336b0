"""`stepmeter check`, `/checks`, `/metrics` and the example alert rules."""

import json
import re
from datetime import timedelta
from pathlib import Path

import pytest
import yaml

from stepmeter.accounts import payments
from stepmeter.billing.selling import collection
from stepmeter.core.errors import StepmeterError
from stepmeter.reports import health
from stepmeter.testing.stripe import sign
from stepmeter.web import create_app
from stepmeter.worker import own_worker
from tests.billing.account import SECRET, day, subscribed
from tests.books import spend
from tests.cli import conftest as commands
from tests.runner import until
from tests.web.serving import BEARER, TOKEN, serving

closed_port, bare_shell = commands.closed_port, commands.bare_shell
bare_cli, cli = commands.bare_cli, commands.cli
ROOT = Path(__file__).parents[3]


@pytest.fixture
def stepmeter_env(stepmeter_env, stepmeter_temporal, monkeypatch):
    monkeypatch.setattr(health, "TIMEOUT_SECONDS", 60)  # A busy machine must not look like an outage.
    return stepmeter_env | {"STEPMETER_API_TOKEN": TOKEN, "TEMPORAL_ADDRESS": stepmeter_temporal.address}


@pytest.fixture
async def http(meter):
    async with serving(create_app(meter)) as client:
        yield client


async def figures(http):
    lines = (await http.get("/metrics", headers=BEARER)).raise_for_status().text.splitlines()
    pairs = (line.removeprefix("stepmeter_").split() for line in lines if not line.startswith("#"))
    return {name: int(value) for name, value in pairs}


async def failing(http, *only):
    response = await http.get("/checks", params={"only": only})
    found = {name: state for name, state in response.json().items() if state != "ok"}
    assert response.status_code == (503 if found else 200)
    return found


@pytest.mark.stepmeter(sweep_interval_seconds=60)
async def test_without_a_worker_the_service_is_ready_but_the_checks_fail_until_one_starts(
    http, meter, metered_client, monkeypatch
):
    body = json.dumps(subscribed(customer="cus_nobody"))
    signed = {"Stripe-Signature": sign(body, SECRET)}
    posted = await http.post("/webhooks/stripe", content=body, headers=signed)
    assert (posted.status_code, (await http.get("/readyz")).status_code) == (200, 200)
    assert await failing(http) == {"worker": "failed", "sweep": "failed"}
    monkeypatch.setattr(health, "_EVENTS_ARE_LATE_AFTER", timedelta(0))
    await until(lambda: failing(http, "late_events"))
    before = await figures(http)
    assert (before["workers"], before["late_events"], before["sweep_overdue"]) == (0, 1, 1)

    async def only_the_events_customer_is_missing():
        return await failing(http) == {"unresolved_events": "failed"}

    async with own_worker(metered_client, meter):
        await until(only_the_events_customer_is_missing)
        after = await figures(http)

    assert (after["workers"], after["late_events"], after["unresolved_events"]) == (1, 0, 1)
    assert (after['check_ok{check="worker"}'], after['check_ok{check="unresolved_events"}']) == (1, 0)


async def test_a_step_that_nobody_commits_makes_the_sweep_overdue(acme, http, meter, books):
    await spend(meter, 1)
    books.sql("UPDATE stepmeter.journal SET committed_at = NULL")
    books.set_clock(day(1, 15) + timedelta(minutes=14))
    assert await failing(http, "sweep") == {}

    books.set_clock(day(1, 15) + timedelta(minutes=16))  # Ten minutes to be committed, and five to spare.

    assert await failing(http, "sweep") == {"sweep": "failed"}
    assert (await figures(http))["oldest_uncommitted_step_seconds"] == 16 * 60


async def test_a_payment_is_stuck_after_an_hour_unless_collection_is_paused(short, http, meter):
    await payments.record_due(meter._store)
    short.wait_until(day(1, 15) + timedelta(minutes=59))
    assert await failing(http, "stuck_payments") == {}

    short.wait_until(day(1, 15) + timedelta(minutes=61))
    assert await failing(http, "stuck_payments") == {"stuck_payments": "failed"}

    await meter.billing.pause_collection()
    paused = await figures(http)
    assert (paused["stuck_payments"], paused["collection_paused"]) == (0, 1)


async def test_a_bank_debit_is_stuck_only_while_stripe_cannot_be_asked(short, http, meter, stripe):
    short.card["outcome"] = "processing"
    await short.collect()
    [key] = short.open_keys()
    short.wait_until(day(1, 18))
    await meter._store.run(payments.payments.postpone, key)  # As the sweep does when it starts a check.
    assert (await figures(http))["stuck_payments"] == 0

    stripe.api_key = "sk_test_rolled"
    with pytest.raises(StepmeterError):
        await collection.confirm(meter._store, key)

    assert (await figures(http))["stuck_payments"] == 1


async def test_declined_payments_count_until_the_customer_has_acted(owing, http, meter, stripe):
    await owing.agree(threshold=1001)
    owing.card["outcome"] = "card_declined"
    await owing.collect()
    declined = await figures(http)
    assert (declined["unpaid_invoices"], declined["failed_top_ups"], declined["stuck_payments"]) == (1, 1, 0)
    assert await failing(http, "failed_payments") == {"failed_payments": "failed"}

    [invoice] = [each for each in await meter.billing.payments("acme") if each.kind == "overage"]
    await meter.billing.cancel_payment("acme", invoice.id)
    await owing.agree()

    assert await failing(http, "failed_payments") == {}


async def test_a_figure_that_cannot_be_read_is_left_out_and_its_check_is_unknown(http, books):
    books.sql("DROP SCHEMA stepmeter CASCADE")

    assert await failing(http, "database", "sweep") == {"database": "failed", "sweep": "unknown"}
    assert {name for name in await figures(http) if "{" not in name} == {"workers", "late_events"}


async def test_the_metrics_need_the_token_and_a_misspelt_check_is_refused(http):
    assert (await http.get("/metrics")).status_code == 401
    assert (await http.get("/checks?only=workers")).status_code == 422


async def test_the_command_exits_1_with_the_remedy_and_prints_metrics_for_a_cron_job(cli):
    outcome = await cli.run("check")
    assert (outcome.status, "Run `stepmeter worker`" in outcome.out) == (1, True)
    [passing] = await cli.json("check", "--only", "stuck_payments")
    assert (passing["check"], passing["status"]) == ("stuck_payments", "ok")
    assert "stepmeter_workers 0" in (await cli.text("check", "--metrics")).splitlines()
    assert "Use one of database, temporal, worker" in await cli.error("check", "--only", "workers")


async def test_every_alert_rule_names_served_metrics_and_is_in_the_runbook(http):
    served = await figures(http)
    [group] = yaml.safe_load((ROOT / "examples/prometheus-alerts.yml").read_text())["groups"]
    runbook = (ROOT / "docs/how-to/runbook.md").read_text()

    for rule in group["rules"]:
        named = set(re.findall(r"stepmeter_(\w+)", rule["expr"]))
        assert named and named <= {name.partition("{")[0] for name in served}, rule
        for checks in re.findall(r'check=~?"(.*?)"', rule["expr"]):
            assert all(f'check_ok{{check="{name}"}}' in served for name in checks.split("|")), rule
        assert rule["for"] and rule["annotations"]["remedy"] and f"`{rule['alert']}`" in runbook


async def test_with_both_servers_away_the_command_names_them_and_judges_nothing_else(
    bare_cli, closed_port, monkeypatch
):
    monkeypatch.setenv("STEPMETER_DATABASE_URL", f"postgresql://user:s3cret@127.0.0.1:{closed_port}/ledger")

    outcome = await bare_cli.run("check", "--json")

    states = [each["status"] for each in json.loads(outcome.out)]
    assert (outcome.status, states) == (1, ["failed", "failed", *["unknown"] * 6])
    assert "s3cret" not in outcome.out + outcome.err
