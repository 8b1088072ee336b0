"""Usage that callers hand in, organizations' data, and the audit."""

import asyncio
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from decimal import Decimal

import pytest

from stepmeter import InvalidRequest, OrganizationNotFound, Usage, UsageRequest
from tests.books import spend

CALL = UsageRequest(organization_id="acme", provider="openai", model="gpt-4o", usage=Usage(1000, 100))


async def test_a_batch_is_aggregated_by_everything_that_tells_payers_apart(meter, books):
    books.set_clock("2027-03-01T00:00:00Z")
    await meter.organizations.create("acme")
    books.set_clock("2027-03-10T12:00:00Z")
    differences = [
        {"organization_id": "globex"},
        {"user_id": "ann"},
        {"provider": "azure"},
        {"model": "gpt-5"},
        {"model_type": "embedding"},
        {"provider_type": "CUSTOM"},
        {"provider_type": "CUSTOM", "credential_source": "LOAD_BALANCED"},
        {"source": "chat"},
        {"source_id": "sidebar"},
        {"timestamp": datetime(2027, 3, 9, 23, 59, tzinfo=UTC)},
    ]

    charges = await meter.usage.track_usage_batch(
        [CALL] * 3 + [replace(CALL, **each) for each in differences]
    )

    assert sorted(row["calls"] for row in books.rows()) == [1] * 10 + [3]
    [merged] = [row for row in books.rows() if row["calls"] == 3]
    assert (merged["credits"], merged["total_tokens"], merged["cost_usd"]) == (3, 3300, Decimal("0.0105"))
    assert (sum(charge.credits for charge in charges), books.counters()) == (11, (11, 0))


async def test_an_idempotency_key_charges_once_for_each_organization(meter, books):
    charges = await asyncio.gather(*(meter.usage.track_usage(CALL, idempotency_key="k") for _ in range(8)))
    await meter.usage.track_usage(replace(CALL, organization_id="globex"), idempotency_key="k")
    for _ in range(2):
        await meter.usage.track_usage_batch(
            [CALL, CALL, replace(CALL, idempotency_key="k")], idempotency_key="k"
        )

    assert sorted(charge.is_duplicate for charge in charges) == [False] + [True] * 7
    assert books.counters() == (4, 0)


async def test_a_model_can_be_named_as_a_step_names_it(meter, books):
    await meter.usage.track_usage(replace(CALL, model="OpenAI:gpt-4o"))

    assert [(row["model"], row["cost_usd"]) for row in books.rows()] == [("gpt-4o", Decimal("0.0035"))]


async def test_two_keys_for_one_call_are_refused(meter):
    with pytest.raises(InvalidRequest, match="idempotency_key"):
        await meter.usage.track_usage(replace(CALL, idempotency_key="a"), idempotency_key="b")


async def test_batches_over_the_same_organizations_do_not_deadlock(meter, books):
    batch = [replace(CALL, organization_id=name) for name in ("b", "A", "é", "a", "B")]

    await asyncio.gather(*(meter.usage.track_usage_batch(batch[:: 1 if n % 2 else -1]) for n in range(10)))

    assert books.counters() == (50, 0)


async def test_usage_from_an_earlier_period_does_not_touch_the_current_one(meter):
    await spend(meter, 7, timestamp=datetime.now(UTC) - timedelta(days=45))

    assert ((await meter.quota("acme").status()).used, await meter.audit()) == (0, [])


@pytest.mark.parametrize(
    "mistake",
    [
        {"credits": -1},
        {"cost": 0.5},
        {"cost": Decimal("NaN")},
        {"usage": Usage(-1, 0)},
        {"usage": {"input_tokens": 1}},
        {"provider_type": "custom"},
        {"credential_source": "LOAD_BALANCED"},
        {"timestamp": datetime.fromisoformat("2026-01-01")},
        {"model": ""},
        {"organization_id": "a\0"},
    ],
    ids=str,
)
async def test_one_bad_request_records_none_of_its_batch(meter, books, mistake):
    with pytest.raises(InvalidRequest):
        await meter.usage.track_usage_batch([CALL, replace(CALL, **mistake)])

    assert books.journal() == []


@pytest.mark.stepmeter(create_organizations=False)
async def test_an_unknown_organization_fails_the_whole_batch(meter, books):
    await meter.organizations.create("acme")

    with pytest.raises(OrganizationNotFound, match="globex"):
        await meter.usage.track_usage_batch([CALL, replace(CALL, organization_id="globex")])

    assert books.journal() == []


async def test_organizations_are_created_once_and_listed_in_pages(meter):
    for name in "cab":
        await meter.organizations.create(name, stripe_customer_id=f"cus_{name}")

    assert [each.id for each in await meter.organizations.list(after="a", limit=1)] == ["b"]
    with pytest.raises(InvalidRequest, match="exists"):
        await meter.organizations.create("a", plan="growth")
    assert (await meter.organizations.create("a", plan="growth", exist_ok=True)).plan == "free"
    with pytest.raises(InvalidRequest, match="another organization"):
        await meter.organizations.create("d", stripe_customer_id="cus_a")
    assert ((await meter.organizations.get("a")).plan, await meter.organizations.get("d")) == ("free", None)


async def test_deleting_an_organization_deletes_its_data_and_no_one_elses(meter, books):
    for name in ("doomed", "globex"):
        await spend(meter, 5, name, user_id="ann")
        await meter.quota(name).grant(5)
        await meter.quota(name).set_user_budget(9, user_id="ann")
        await meter.credentials(name).set_key("openai", "key")
        await meter.models.set_default(name, "llm", "openai:gpt-4o")
    rows_of_each = books.dump().count("globex")

    await meter.organizations.delete("doomed")

    assert (books.dump().count("doomed"), books.dump().count("globex")) == (0, rows_of_each)


async def test_forgetting_a_user_keeps_the_rows(meter, books):
    await spend(meter, 5, user_id="forget-me")
    await spend(meter, 2, user_id="bob")
    await meter.quota("acme").set_user_budget(9, user_id="forget-me")

    await meter.organizations.forget_user("acme", "forget-me")

    assert [(row["user_id"], row["credits"]) for row in books.rows()] == [(None, 5), ("bob", 2)]
    assert ("forget-me" in books.dump(), await meter.audit()) == (False, [])


@pytest.mark.parametrize(
    ("corruption", "problem"),
    [
        ("UPDATE stepmeter.periods SET used = used + 1 WHERE {}", "counts 111 credits used"),
        ("UPDATE stepmeter.periods SET pending = 3 WHERE {}", "counts 3 credits pending"),
        ("UPDATE stepmeter.grants SET spent = 0 WHERE {}", "10 extra credits spent"),
        ("UPDATE stepmeter.user_spending SET credits = 1 WHERE {}", 'user "ann"'),
        (
            "INSERT INTO stepmeter.holds SELECT step_key, 'x', organization_id, NULL, '{{}}', 1, 'infinity' "
            "FROM stepmeter.journal WHERE {}",
            "has been charged",
        ),
        (
            "INSERT INTO stepmeter.holds SELECT gen_random_uuid(), 'x', organization_id, NULL, '{{}}', 1, "
            "now() - interval '1 day' FROM stepmeter.periods WHERE {}",
            "no sweep took it",
        ),
    ],
)
async def test_the_audit_names_the_organization_whose_books_are_wrong(meter, books, corruption, problem):
    for name in ("acme", "globex"):
        await meter.organizations.create(name)
        await meter.quota(name).grant(50)
        await spend(meter, 110, name, user_id="ann")
    assert await meter.audit() == []

    books.sql(corruption.format("organization_id = 'globex'"))

    [found] = await meter.audit()
    assert (found.organization_id, problem in found.problem) == ("globex", True)


async def test_a_key_that_is_reused_for_other_credits_warns_of_the_difference(meter, caplog):
    for credits in (2, 2, 50):
        await spend(meter, credits, idempotency_key="render")

    [warning] = caplog.messages
    assert "Usage of 50 credits was not charged" in warning and "for 2." in warning
