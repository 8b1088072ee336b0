"""Whose key a step uses, and that no key gets out."""

import asyncio
import base64
import logging
from collections import Counter
from contextlib import AsyncExitStack
from datetime import UTC, datetime, timedelta

import pytest
from temporalio.client import Client

from stepmeter import (
    CredentialError,
    DatabaseUnavailable,
    InvalidRequest,
    OrganizationNotFound,
    ProviderError,
    Settings,
    Stepmeter,
    StepmeterPlugin,
)
from stepmeter.core.encryption import generate_key
from stepmeter.testing import Failure
from tests.books import spend
from tests.jobs import CLAUDE, Ask, Job

KEY = "sk-proj-Zq81mVx0Lr5TgB7yNw3K"


@pytest.fixture
async def keys(meter):
    await meter.organizations.create("acme")
    return meter.credentials("acme")


async def route(runner, stand_in, **options):
    [result] = await runner.run(Ask, Job(options=options))
    return stand_in.requests[-1].key, result.credential_source, result.credits


async def test_a_model_key_wins_over_the_pool_and_the_pool_over_the_provider_key(
    runner, keys, stand_in, books
):
    await keys.set_key("OpenAI", " provider-key\r\n")
    assert await route(runner, stand_in) == ("provider-key", "CUSTOM", 0)
    await keys.set_key("openai", "pool-key", pool_name="eu")
    assert await route(runner, stand_in) == ("pool-key", "LOAD_BALANCED", 0)
    await keys.set_key("openai", "model-key", model="gpt-6-luna")
    assert await route(runner, stand_in) == ("model-key", "MODEL_SPECIFIC", 0)
    assert await route(runner, stand_in, model="openai:gpt-4o") == ("pool-key", "LOAD_BALANCED", 0)
    assert await route(runner, stand_in, model=CLAUDE) == (stand_in.env["ANTHROPIC_API_KEY"], "SYSTEM", 1)
    assert await route(runner, stand_in, platform_key=True) == (stand_in.env["OPENAI_API_KEY"], "SYSTEM", 1)

    assert Counter(
        (row["provider_type"], row["credential_source"], row["credits"]) for row in books.rows()
    ) == {
        ("CUSTOM", "CUSTOM", 0): 1,
        ("CUSTOM", "LOAD_BALANCED", 0): 2,
        ("CUSTOM", "MODEL_SPECIFIC", 0): 1,
        ("SYSTEM", "SYSTEM", 1): 2,
    }


async def test_a_changed_preference_or_key_applies_at_the_next_step(runner, meter, keys, stand_in):
    await spend(meter, 40)
    await keys.set_key("openai", "first")
    await keys.set_key("openai", "second")
    assert await route(runner, stand_in) == ("second", "CUSTOM", 0)
    await keys.prefer("openai", "SYSTEM")
    assert (await route(runner, stand_in))[1] == "SYSTEM"
    await keys.prefer("openai", "CUSTOM")

    assert (await keys.remove_key("openai"), await keys.remove_key("openai")) == (True, False)

    assert (await meter.quota("acme").status()).remaining == 59
    assert (await route(runner, stand_in))[1] == "SYSTEM"
    with pytest.raises(InvalidRequest, match="Save one first"):
        await keys.prefer("openai", "CUSTOM")


@pytest.mark.stepmeter(enforcement="strict")
async def test_an_own_key_is_never_refused_for_quota(runner, meter, keys):
    await spend(meter, 100)
    await keys.set_key("openai", KEY)

    [result] = await runner.run(Ask, Job(payer={"budget": 0}))

    assert (result.credits, result.cost > 0, (await meter.quota("acme").status()).used) == (0, True, 100)


async def test_saving_a_key_checks_it_with_the_provider(meter, keys, stand_in):
    stand_in.reject_key(KEY)

    with pytest.raises(ProviderError, match="rejected"):
        await keys.set_key("openai", KEY)
    assert await keys.list() == []

    await keys.set_key("openai", KEY, check=False)
    await keys.set_key("anthropic", "short")
    assert [(each.provider, each.masked_key) for each in await keys.list()] == [
        ("anthropic", "****"),
        ("openai", "****Nw3K"),
    ]
    with pytest.raises(OrganizationNotFound):
        await meter.credentials("nobody").set_key("anthropic", "key")
    with pytest.raises(InvalidRequest) as swapped:
        await keys.set_key(KEY, "openai")
    assert KEY.lower()[-8:] not in str(swapped.value).lower()


async def test_a_rejected_key_never_falls_to_platform_credits(runner, keys, stand_in, books):
    await keys.set_key("openai", KEY)
    stand_in.reject_key(KEY)

    error = await runner.fails(ProviderError, Ask, Job(options={"fallbacks": [CLAUDE]}))

    assert (error.kind, error.provider_type) == ("auth", "CUSTOM")
    assert "organization's own API key" in str(error)
    assert ([request.key for request in stand_in.requests], books.journal()) == ([KEY], [])


async def test_a_model_without_a_key_does_not_fall_to_platform_credits(runner, keys, stand_in):
    await keys.set_key("openai", KEY, model="openai:gpt-4o")

    assert "gpt-6-luna" in str(await runner.fails(CredentialError, Ask, Job()))
    assert stand_in.requests == []


async def test_the_pool_balances_by_weight(keys, books):
    for name, weight in {"a": 1, "b": 3, "c": 6}.items():
        await keys.set_key("openai", name, pool_name=name, weight=weight, check=False)

    books.sql("SELECT setseed(0.5)")
    draws = books.sql(
        "SELECT (stepmeter.choose_credential('acme', 'openai', 'm' || n, now()) ->> 'id')::int AS id, "
        "count(*) FROM generate_series(1, 5000) n GROUP BY 1 ORDER BY 1"
    )

    assert [row["count"] for row in draws] == pytest.approx([500, 1500, 3000], abs=120)


@pytest.mark.parametrize("failure", [Failure(429, retry_after=timedelta(seconds=100)), Failure(401)])
async def test_the_pool_rests_a_failing_key_and_moves_on(runner, keys, stand_in, books, failure):
    await keys.set_key("openai", "bad", pool_name="bad", weight=1_000_000)
    await keys.set_key("openai", "good", pool_name="good")
    stand_in.responder = lambda request: failure if request.key == "bad" else "Hi"

    await runner.run(Ask, Job(steps=3))

    assert [request.key for request in stand_in.requests] == ["bad", "good", "good", "good"]
    assert [each.resting_until is not None for each in await keys.list()] == [True, False]
    books.set_clock(datetime.now(UTC) + timedelta(minutes=11))
    await runner.run(Ask, Job())
    assert stand_in.requests[4].key == "bad"


async def test_a_key_copied_to_another_organization_or_provider_does_not_open(
    runner, meter, keys, stand_in, books
):
    await keys.set_key("openai", KEY)
    await keys.set_key("anthropic", "other")
    await meter.organizations.create("thief")
    await meter.credentials("thief").set_key("openai", "own")

    books.sql(
        "UPDATE stepmeter.credentials "
        "SET sealed_key = (SELECT sealed_key FROM stepmeter.credentials WHERE id = 1)"
    )

    await runner.fails(CredentialError, Ask, Job("thief", attempts=1))
    await runner.fails(CredentialError, Ask, Job(options={"model": CLAUDE}, attempts=1))
    assert stand_in.requests == []


@pytest.fixture
async def meter_with(stepmeter_env):
    """List it before `serve`: a worker says goodbye in the database, so its meter must outlive it."""
    async with AsyncExitStack() as stack:

        async def meter_with(encryption_keys):
            env = stepmeter_env | {"STEPMETER_ENCRYPTION_KEYS": encryption_keys}
            return await stack.enter_async_context(Stepmeter(Settings.load(env=env, embedded_worker=False)))

        yield meter_with


async def test_rotation_moves_every_key_to_the_newest_encryption_key(
    meter_with, serve, keys, stand_in, stepmeter_env, stepmeter_temporal
):
    await keys.set_key("openai", KEY)
    old, new = stepmeter_env["STEPMETER_ENCRYPTION_KEYS"], generate_key()

    only_new, both = await meter_with(new), await meter_with(f"{new}, {old}")
    assert (await only_new.rotate_encryption()).unreadable_keys == 1
    assert [(await both.rotate_encryption()).rotated_keys for _ in range(2)] == [1, 0]

    client = await Client.connect(stepmeter_temporal.address, plugins=[StepmeterPlugin(only_new)])
    assert await route(await serve(client=client), stand_in) == (KEY, "CUSTOM", 0)
    assert [each.masked_key for each in await keys.list()] == ["(unreadable)"]


async def test_rotation_goes_on_past_a_key_that_cannot_be_stored(meter_with, meter, books, stepmeter_env):
    for name in ("acme", "globex"):
        await meter.organizations.create(name)
        await meter.credentials(name).set_key("openai", KEY)
    both = await meter_with(f"{generate_key()}, {stepmeter_env['STEPMETER_ENCRYPTION_KEYS']}")
    books.sql(
        "ALTER TABLE stepmeter.credentials ADD CONSTRAINT odd CHECK (organization_id <> 'acme') NOT VALID"
    )

    with pytest.raises(DatabaseUnavailable, match='The keys of "acme" are'):
        await both.rotate_encryption()

    books.sql("ALTER TABLE stepmeter.credentials DROP CONSTRAINT odd")
    assert (await both.rotate_encryption()).rotated_keys == 1


async def test_concurrent_organizations_never_swap_keys(runner, meter, stand_in):
    for name in ("acme", "globex"):
        await meter.organizations.create(name)
        await meter.credentials(name).set_key("openai", f"key-of-{name}")
    names = ["acme", "globex", "platform"] * 4

    await asyncio.gather(*(runner.run(Ask, Job(name, steps=3, prompt=name)) for name in names))

    assert Counter((request.prompt, request.key) for request in stand_in.requests) == {
        ("acme", "key-of-acme"): 12,
        ("globex", "key-of-globex"): 12,
        ("platform", stand_in.env["OPENAI_API_KEY"]): 12,
    }


async def test_no_key_reaches_a_history_a_log_or_the_database(runner, keys, stand_in, books, caplog):
    caplog.set_level(logging.DEBUG)
    await keys.set_key("openai", KEY)
    secrets, seen = [KEY, stand_in.env["ANTHROPIC_API_KEY"]], []

    async def observe(**options):
        handle = await runner.start(Ask, Job(options=options, attempts=2))
        [outcome] = await asyncio.gather(handle.result(), return_exceptions=True)
        seen.extend(
            event.SerializeToString().decode("latin-1") for event in (await handle.fetch_history()).events
        )
        return isinstance(outcome, Exception)

    assert [await observe(), await observe(model=CLAUDE, stream=True)] == [False, False]
    stand_in.responder = lambda request: Failure(500, f"Could not use {request.key}")
    assert [await observe(), await observe(model=CLAUDE, local=True)] == [True, True]
    for secret in secrets:
        stand_in.reject_key(secret)
    assert [await observe(stream=True), await observe(model=CLAUDE)] == [True, True]

    everything = "\n".join([*seen, caplog.text, books.dump()])
    assert "Could not use" in everything
    for secret in secrets:
        random = secret.rpartition("-")[2]
        pieces = [random[start : start + 6] for start in range(len(random) - 5)]
        pieces += ["*" + secret[-4:], base64.b64encode(secret.encode()).decode()[:-4]]
        assert [piece for piece in pieces if piece in everything] == []
