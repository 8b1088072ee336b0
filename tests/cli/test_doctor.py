import asyncio
import json
import socket
from contextlib import asynccontextmanager

import pytest
from temporalio.client import Client

from stepmeter import Stepmeter
from stepmeter.accounts.presence import present
from stepmeter.testing.stripe_api import StandInStripe
from stepmeter.worker import own_worker
from tests.runner import until


async def examine(cli, *only):
    """The exit status, and by check the statuses and details of its findings."""
    outcome = await cli.run("doctor", "--json", *(f"--only={name}" for name in only))
    checks = {}
    for finding in json.loads(outcome.out):
        checks[finding["check"]] = (
            f"{checks.get(finding['check'], '')}{finding['status']}: {finding['detail']}\n"
        )
    return outcome.status, checks


@pytest.mark.stepmeter(sweep_interval_seconds=60, plans={"growth": {"stripe_prices": ["price_1"]}})
async def test_a_sound_installation_passes_until_its_sweep_is_overdue(
    cli, configure, runner, books, monkeypatch
):
    configure('[plans.growth]\nstripe_prices = ["price_1"]')
    monkeypatch.setenv("STEPMETER_API_TOKEN", "t" * 32)
    monkeypatch.setenv("STRIPE_WEBHOOK_SECRET", "whsec_1")

    async def is_up():
        return (await examine(cli, "worker", "sweep"))[0] == 0

    await until(is_up)
    lines = [line.split()[:2] for line in (await cli.text("doctor")).splitlines()]
    assert {status for status, _ in lines} == {"ok"}
    assert len({check for _, check in lines}) == 8

    async def is_overdue():
        books.sql("UPDATE stepmeter.rounds SET finished_at = now() - interval '1 hour'")
        return "failed: The last sweep ended 3,6" in (await examine(cli, "sweep"))[1]["sweep"]

    await until(is_overdue)


async def test_with_nothing_set_up_each_cause_is_named_once(bare_cli):
    status, checks = await examine(bare_cli)
    assert status == 1
    assert checks["database"].startswith("failed: STEPMETER_DATABASE_URL is not set")
    assert checks["temporal"].startswith("failed: Temporal does not answer")
    assert "`stepmeter encryption generate`" in checks["keys"]
    assert [name for name, text in checks.items() if text.startswith("skipped")] == [
        "schema",
        "worker",
        "sweep",
        "stripe",
    ]


async def test_each_fault_comes_with_its_remedy(cli, books, stand_in, monkeypatch):
    books.sql("UPDATE stepmeter.alembic_version SET version_num = '0000'")
    stand_in.reject_key(stand_in.env["OPENAI_API_KEY"])
    monkeypatch.setenv("STEPMETER_ENCRYPTION_KEYS", "too-short")
    monkeypatch.delenv("STRIPE_WEBHOOK_SECRET")
    monkeypatch.setenv("STRIPE_API_KEY", "pk_test_Hx72")
    status, checks = await examine(cli)
    assert status == 1
    assert checks["database"].startswith("ok")
    assert "Run `stepmeter migrate`" in checks["schema"]
    assert "Run `stepmeter worker`" in checks["worker"]
    assert checks["sweep"].startswith("skipped")
    for words in ("failed: OPENAI_API_KEY", "ok: ANTHROPIC_API_KEY", "failed: Key 1 of"):
        assert words in checks["keys"]
    assert "STRIPE_WEBHOOK_SECRET is not set" in checks["stripe"]
    assert "STRIPE_API_KEY is not a secret key" in checks["stripe"]
    assert not any(
        secret in str(checks) for secret in ("Hx72", "too-short", stand_in.env["OPENAI_API_KEY"][-4:])
    )


async def test_the_stripe_account_is_held_against_the_settings(cli, configure, monkeypatch):
    configure('packs.boost = { credits = 5, stripe_price = "price_boost" }')
    assert (
        "failed: Overage and packs' prices need STRIPE_API_KEY" in (await examine(cli, "stripe"))[1]["stripe"]
    )
    with StandInStripe() as stripe:
        configure(f'stripe.base_url = "{stripe.url}"')
        monkeypatch.setenv("STRIPE_API_KEY", "whsec_misplaced")
        assert ((await examine(cli, "stripe"))[0], stripe.requests) == (1, [])
        monkeypatch.setenv("STRIPE_API_KEY", stripe.api_key)
        status, checks = await examine(cli, "stripe")
        assert status == 1 and 'failed: packs.boost: Stripe has no price "price_boost"' in checks["stripe"]
        stripe.add_price("price_boost", 1000)
        status, checks = await examine(cli, "stripe")
        assert status == 0 and "warning: Stripe has no enabled webhook destination" in checks["stripe"]


async def test_a_wrong_namespace_is_named(cli, monkeypatch):
    monkeypatch.setenv("TEMPORAL_NAMESPACE", "prodution")
    status, checks = await examine(cli, "worker")
    assert (status, list(checks)) == (1, ["worker"])
    assert 'no namespace "prodution"' in checks["worker"]


async def test_wrong_settings_stop_every_other_check(cli, configure):
    configure("enforcement = 'hard'")
    status, checks = await examine(cli)
    assert (status, checks.pop("settings").startswith("failed: stepmeter.toml")) == (1, True)
    assert set(checks.values()) == {"skipped: The settings check failed.\n"}


async def test_a_likely_slip_is_a_warning_in_doctor_and_beside_any_command(cli, configure, monkeypatch):
    configure('[models."openai:gpt-4o-mni"]\ncredits = 2')
    monkeypatch.setenv("STEPMETER_ENFORCEMENT", "strict")
    status, checks = await examine(cli, "settings")
    assert status == 0
    assert "warning: The variable STEPMETER_ENFORCEMENT does nothing" in checks["settings"]
    assert 'Did you mean "gpt-4o-mini"?' in checks["settings"]
    outcome = await cli.run("organizations", "list", "--json")
    assert (outcome.out, outcome.err[:43]) == ("[]\n", "Warning: The variable STEPMETER_ENFORCEMENT")


@pytest.mark.parametrize(
    ("setting", "check", "words"),
    [
        ("default_transaction_read_only = on", "database", "failed: The database is read-only"),
        ("session_replication_role = replica", "schema", "failed: PostgreSQL has session_replication_role"),
    ],
)
async def test_a_database_that_cannot_keep_the_books_fails(cli, books, setting, check, words):
    books.sql(f"ALTER DATABASE {books.connection.info.dbname} SET {setting}")
    status, checks = await examine(cli, "database", "schema")
    assert (status, checks[check][: len(words)]) == (1, words)


async def test_only_living_workers_count_and_their_prices_are_compared(
    cli, configure, stepmeter_settings, stepmeter_temporal, stepmeter_postgres, books, monkeypatch
):
    other = f"{books.connection.info.dbname}_other"
    books.sql(f"CREATE DATABASE {other} TEMPLATE stepmeter_template")

    @asynccontextmanager
    async def worker(name):
        client = await Client.connect(stepmeter_temporal.address, identity=name)
        async with (
            Stepmeter(stepmeter_settings) as meter,
            present(meter._store, client),
            own_worker(client, meter),
        ):
            yield

    async def has(words):
        return words in (await examine(cli, "worker"))[1]["worker"]

    async with worker("lives"):
        ended = await asyncio.create_subprocess_exec("true")
        await ended.wait()
        async with worker(f"{ended.pid}@{socket.gethostname()}"), worker("leaves"):
            await until(lambda: has("has 2 workers"))
        assert await has("has 1 worker.") and not await has("warning")
        configure("[pricing]\ncredits = 20")
        assert await has('differ from those of "lives", in: pricing.')
        monkeypatch.setenv("STEPMETER_DATABASE_URL", stepmeter_postgres.url_for(other))
        assert await has("with another database")
