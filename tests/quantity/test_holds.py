"""Holds over HTTP, and the route for `track_usage`."""

import asyncio
from datetime import UTC, datetime, timedelta

import pytest

from stepmeter.web import create_app
from tests.web.serving import BEARER, TOKEN, serving


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"STEPMETER_API_TOKEN": TOKEN}


@pytest.fixture
async def acme(meter):
    """A client of the routes below the organization "acme"."""
    async with serving(create_app(meter)) as client:
        client.base_url = client.base_url.join("/api/v1/organizations/acme")
        client.headers.update(BEARER)
        yield client


async def hold(acme, key="scan-1", model="app:ocr", status=201, **fields):
    reply = await acme.post("/holds", json={"model": model, "idempotency_key": key, **fields})
    assert reply.status_code == status, reply.text
    return reply.json()


async def charge(acme, held, status=200, **fields):
    reply = await acme.post(f"/holds/{held['id']}/charge", json=fields or None)
    assert reply.status_code == status, reply.text
    return reply.json()


async def test_a_hold_keeps_its_room_and_is_charged_once(acme, meter, left):
    held = await hold(acme, quantity=40)
    refusal = await hold(acme, "scan-2", status=402, quantity=40)

    assert (held["status"], held["quantity"], held["credits"]) == ("held", 40, 80)
    assert await hold(acme, quantity=40) == held
    assert datetime.fromisoformat(refusal.pop("renews_at")) == (await meter.quota("acme").status()).period_end
    assert "calls in flight hold 80" in refusal.pop("message")
    assert refusal == {
        "error": "QuotaExceeded",
        "organization_id": "acme",
        "budget": "organization",
        "used": 0,
        "limit": 100,
    }

    charges = [await charge(acme, held, quantity=30), await charge(acme, held, quantity=30)]
    charges += [await charge(acme, held, quantity=1), await hold(acme, quantity=40)]

    assert {(each["status"], each["credits"]) for each in charges} == {("charged", 60)}
    assert [each["is_duplicate"] for each in charges] == [False, True, True, True]
    assert (await left(), await meter.audit()) == ((40, 0), [])
    assert (await acme.post("/refunds", json={"idempotency_key": "scan-1"})).json()["credits"] == 60


async def test_a_hold_ends_in_one_way_only(acme, left):
    held = await hold(acme, quantity=40)
    path = f"/holds/{held['id']}"

    assert [(await acme.delete(path)).status_code for _ in range(2)] == [204, 204]
    assert ((await acme.get(path)).json()["status"], await left()) == ("released", (100, 0))
    await charge(acme, held, 409)

    assert (await hold(acme, quantity=40))["status"] == "held"
    assert (await charge(acme, held))["credits"] == 80
    assert ((await acme.delete(path)).status_code, await left()) == (409, (20, 0))


async def test_requests_at_once_make_one_hold_and_one_ending(acme, left):
    holds = await asyncio.gather(*(hold(acme, quantity=40) for _ in range(4)))
    path = f"/holds/{holds[0]['id']}"
    assert (len({each["id"] for each in holds}), await left()) == (1, (100, 80))

    charged, released = await asyncio.gather(acme.post(f"{path}/charge"), acme.delete(path))

    assert (charged.status_code, released.status_code, await left()) in [
        (200, 409, (20, 0)),
        (409, 204, (100, 0)),
    ]


@pytest.mark.parametrize(
    "_",
    [pytest.param(each, marks=pytest.mark.stepmeter(enforcement=each)) for each in ("soft", "strict")],
)
async def test_a_late_charge_above_its_quantity_counts_in_the_period_that_admitted_it(
    acme, meter, books, left, _
):
    books.set_clock(datetime(2027, 1, 10, tzinfo=UTC))
    await meter.organizations.create("acme")
    books.set_clock(datetime(2027, 2, 9, tzinfo=UTC))
    held = await hold(acme, quantity=10)

    books.set_clock(datetime(2027, 2, 11, tzinfo=UTC))
    assert (await acme.get(f"/holds/{held['id']}")).json()["status"] == "expired"
    assert (await charge(acme, held, quantity=60))["credits"] == 120

    assert await left() == (100, 0)
    assert books.sql(
        "SELECT date_trunc('day', starts_at) AS starts_at, pending FROM stepmeter.periods WHERE pending > 0"
    ) == [{"starts_at": datetime(2027, 1, 10, tzinfo=UTC), "pending": 120}]


async def test_a_hold_lasts_as_long_as_it_asks_and_then_has_to_be_admitted_again(acme, books, left):
    start = datetime.now(UTC)
    books.set_clock(start)
    await hold(acme, quantity=40, expires_in_seconds=3600)

    books.set_clock(start + timedelta(minutes=59))
    await hold(acme, "scan-2", status=402, quantity=40)
    books.set_clock(start + timedelta(minutes=61))
    await hold(acme, "scan-2", quantity=40)

    await hold(acme, status=402, quantity=40)


@pytest.mark.stepmeter(
    pricing={"usd_per_credit": "0.001"},
    models={
        "openai:by-cost": {"input_usd_per_million": 1, "output_usd_per_million": 10},
        "openai:by-token": {"credits": 3, "per": 1000},
    },
)
async def test_token_counts_price_a_providers_model(acme, books):
    by_cost = await hold(acme, "a", "openai:by-cost")
    by_token = await hold(acme, "b", "openai:by-token", quantity=5000)
    tokens = {"input_tokens": 1000, "output_tokens": 100}

    assert by_token["credits"] == 15
    assert [(await charge(acme, each, **tokens))["credits"] for each in (by_cost, by_token)] == [2, 4]
    assert books.sql("SELECT DISTINCT model_type, input_tokens FROM stepmeter.journal") == [
        {"model_type": "llm", "input_tokens": 1000}
    ]


async def test_usage_is_recorded_past_the_limit_under_the_same_keys_as_holds(acme, left):
    usage = {"model": "app:ocr", "quantity": 60, "idempotency_key": "scan-1", "user_id": 7}

    replies = [await acme.post("/usage", json=usage) for _ in range(2)]

    assert [each.json() for each in replies] == [
        {"credits": 120, "is_duplicate": False, "is_backdated": False, "counted_in": None},
        {"credits": 120, "is_duplicate": True, "is_backdated": False, "counted_in": None},
    ]
    old = await acme.post("/usage", json={"model": "app:ocr", "timestamp": "2020-01-10T00:00:00Z"})
    assert (old.json()["is_backdated"], old.json()["counted_in"] < "2020-01-11") == (True, True)
    assert (await charge(acme, await hold(acme, quantity=60)))["is_duplicate"]
    assert (await acme.get("/quota")).json()["used"] == 120


async def test_bad_requests_change_nothing(acme, meter, left):
    held = await hold(acme, quantity=10)
    await meter.organizations.create("globex")

    for wrong in (-1, "many", "NaN", True, 1e300, [1]):
        assert "quantity" in (await hold(acme, "other", status=422, quantity=wrong))["message"]
        assert "quantity" in (await charge(acme, held, 422, quantity=wrong))["message"]
    await charge(acme, held, 422, input_tokens=-1)
    await hold(acme, " ", status=422)
    await hold(acme, "other", "ocr", status=422)
    assert "a quantity of 10" in (await hold(acme, status=422, quantity=11))["message"]
    for id in ("nothing", "0" * 32):
        await charge(acme, {"id": id}, 404)
        assert (await acme.delete(f"/holds/{id}")).status_code == 404
    elsewhere = str(acme.base_url).replace("acme", "globex") + f"holds/{held['id']}"
    assert [
        (await acme.post(f"{elsewhere}/charge")).status_code,
        (await acme.delete(elsewhere)).status_code,
    ] == [404] * 2

    assert await left() == (100, 20)


async def test_a_forgotten_user_does_not_come_back_with_a_charge(acme, meter, books):
    held = await hold(acme, user_id="ada-lovelace")

    await meter.organizations.forget_user("acme", "ada-lovelace")
    await charge(acme, held)

    assert "ada-lovelace" not in books.dump()


def plan(**rules):
    return pytest.mark.stepmeter(enforcement="soft", plans={"free": {"credits": 100, **rules}})


@plan(allowed_models=["app:ocr"], caps=[{"credits": 30, "per": "day"}, {"calls": 3, "per": "day"}])
async def test_access_and_caps_apply(acme):
    assert (await hold(acme, "a", "app:export", 402))["budget"] == "plan"
    await charge(acme, await hold(acme, "b", quantity=10))
    assert (await hold(acme, "c", status=402, quantity=6))["budget"] == "cap"

    for key in "ddee":
        await hold(acme, key, quantity=1)

    refusal = await hold(acme, "f", status=402, quantity=1)
    assert (refusal["budget"], refusal["used"], refusal["limit"]) == ("cap", 3, 3)


@plan(concurrent_calls=1)
async def test_a_hold_or_a_block_takes_a_place_until_it_ends(acme, meter):
    first = await hold(acme, "a")
    await hold(acme, "b", status=402)
    await acme.delete(f"/holds/{first['id']}")
    await charge(acme, await hold(acme, "b"))

    async with meter.spend("acme", "app:export"):
        await hold(acme, "c", status=402)

    await hold(acme, "c")


@plan(refills=[{"credits": 10, "every": "day", "models": ["app:ocr"]}])
async def test_refills_pay_first_and_a_teams_budget_holds(acme, meter):
    await meter.organizations.create("acme")
    await meter.quota("acme").set_team_budget(20, team="sales")

    await charge(acme, await hold(acme, "a", quantity=8, team="sales"))

    assert (await meter.quota("acme").status()).remaining == 94
    assert (await hold(acme, "b", status=402, quantity=3, team="sales"))["budget"] == "team"


async def test_a_key_that_is_a_number_names_its_refund_too(acme, left):
    await charge(acme, await hold(acme, 81, quantity=4))

    reply = await acme.post("/refunds", json={"idempotency_key": 81})

    assert (reply.json().get("credits"), await left()) == (8, (100, 0))
