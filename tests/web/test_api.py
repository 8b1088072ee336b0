"""The HTTP API, route by route."""

import csv
from datetime import UTC, datetime, timedelta
from decimal import Decimal
from urllib.parse import quote

import pytest

from stepmeter import QuotaExceeded
from tests.jobs import GPT, Ask, Job
from tests.ledger.runs import Run
from tests.reports.history import call, paid, track
from tests.runner import until

ACME = "/organizations/acme"
KEY = "sk-customer-0123456789abcdefWXYZ"


async def send(api, method, path, status=200, params=None, **body):
    response = await api.request(method, path, params=params, json=body or None)
    assert response.status_code == status, response.text
    return response.json() if response.content else None


async def pages(api, path, field, limit=2):
    found, cursor = [], ""
    while cursor is not None:
        page = await send(api, "GET", path, params={"limit": limit, "cursor": cursor})
        found.append([item[field] for item in page["items"]])
        cursor = page["next_cursor"]
    return found


async def test_an_organization_is_created_changed_and_deleted(api, meter, books):
    created = await send(api, "POST", "/organizations", 201, id="new", plan="growth")
    await send(api, "POST", "/organizations", 409, id="new")
    await send(api, "PATCH", "/organizations/new", stripe_customer_id="cus_1")
    await track(meter, call(organization_id="new", user_id="ann"))
    await send(api, "POST", "/organizations/new/forget-user", 204, user_id="ann")

    assert (created["plan"], created["quota_type"]) == ("growth", "paid")
    assert await send(api, "GET", "/organizations/new") == {**created, "stripe_customer_id": "cus_1"}
    assert [row["user_id"] for row in books.rows()] == [None]
    await send(api, "DELETE", "/organizations/new", 204)
    for below in ("", "/quota", "/usage", "/usage.csv", "/keys", "/grants", "/default-models"):
        assert (await send(api, "GET", f"/organizations/new{below}", 404))["error"] == "OrganizationNotFound"


async def test_every_id_can_be_reached(api):
    in_path = [
        "a/b",
        "a%2Fb",
        "acme/quota",
        "/",
        "-",
        "50%",
        "a b?#&=+",
        "né🙂",
        "a\n",
        " a",
        "a\\b",
        "x.csv",
    ]
    for limit, name in enumerate([*in_path, ".", "..", "a/../b"]):
        await send(api, "POST", "/organizations", 201, id=name)
        await send(api, "POST", "/organizations/-/quota/upgrade", params={"id": name}, credit_limit=limit)

    for limit, name in enumerate(in_path):
        path = f"/organizations/{quote(name, safe='')}"
        assert (await send(api, "GET", path))["id"] == name
        assert (await send(api, "GET", f"{path}/quota"))["limit"] == limit
        download = await api.get(f"{path}/usage.csv")
        assert download.headers["content-disposition"].startswith('attachment; filename="usage')
    assert sum(map(len, await pages(api, "/organizations", "id", 1))) == len(in_path) + 4
    await send(api, "DELETE", ACME, 422, params={"id": "a/b"})
    await send(api, "GET", "/organizations/a%00", 422)


async def test_the_allowance_follows_the_quota_routes(api, meter, books):
    async def change(action, **body):
        status = await send(api, "POST", f"{ACME}/quota/{action}", **body)
        return status["quota_type"], status["limit"], status["used"]

    assert await change("trial") == ("trial", 50, 0)
    assert await change("upgrade", plan="starter") == ("paid", 1000, 0)
    await track(meter, call(credits=800))
    assert await change("upgrade", plan="growth") == ("paid", 5000, 800)
    assert (await send(api, "GET", f"{ACME}/quota"))["remaining"] == 4200
    assert await change("reset") == ("paid", 5000, 0)
    assert await change("downgrade", reason="Asked to") == ("free", 100, 0)
    assert await pages(api, f"{ACME}/quota/history", "limit") == [[100, 5000], [5000, 1000], [50, 100]]
    await send(api, "PUT", f"{ACME}/quota/user-budget", 204, credits=5, user_id="ann")

    assert books.sql("SELECT user_id, credits FROM stepmeter.user_budgets") == [
        {"user_id": "ann", "credits": 5}
    ]


async def test_a_grant_is_given_once_listed_and_revoked(api):
    first = await send(api, "POST", f"{ACME}/grants", 201, credits=10, idempotency_key="once")
    assert await send(api, "POST", f"{ACME}/grants", 201, credits=10, idempotency_key="once") == first
    for credits in (20, 40):
        await send(api, "POST", f"{ACME}/grants", 201, credits=credits, expires_at="2999-01-01T00:00:00Z")

    assert (await send(api, "POST", f"{ACME}/grants/{first['id']}/revoke"))["revoked"] == 10
    assert await pages(api, f"{ACME}/grants", "credits") == [[40, 20], [10]]
    assert (await send(api, "GET", f"{ACME}/quota"))["remaining"] == 160


async def test_a_grant_takes_its_price(api):
    grant = await send(api, "POST", f"{ACME}/grants", 201, credits=10, amount="49.90", currency="eur")

    assert (grant["amount"], grant["currency"]) == ("49.90", "eur")


async def test_a_workflow_is_refunded_once_and_an_unknown_one_is_named(api, meter):
    await Run(meter, "tickets/7").complete(2)

    asked = {"workflow_id": "tickets/7", "reason": "Sorry"}
    assert [(await send(api, "POST", f"{ACME}/refunds", **asked))["credits"] for _ in range(2)] == [2, 0]
    assert '"typo"' in (await send(api, "POST", f"{ACME}/refunds", 422, workflow_id="typo"))["message"]
    [allowance] = (await send(api, "GET", f"{ACME}/quota"))["balances"]
    assert (allowance["source"], allowance["remaining"]) == ("allowance", 100)


async def test_amounts_and_dates_are_read_as_everywhere_else(api):
    for given, meant in {
        "2999-01-23 05:42 UTC": "2999-01-23T05:42Z",
        "23 Jan 2999": "2999-01-23T00:00Z",
        "4102444800": "2100-01-01T00:00Z",
    }.items():
        grant = await send(api, "POST", f"{ACME}/grants", 201, credits="1,000", expires_at=given)
        assert grant["credits"] == 1000
        assert datetime.fromisoformat(grant["expires_at"]) == datetime.fromisoformat(meant)
    assert (await send(api, "POST", f"{ACME}/quota/upgrade", credit_limit="unlimited"))["limit"] == -1
    for name, unclear in [
        ("credits", "1.000"),
        ("expires_at", "01/02/2999"),
        ("expires_at", "2999-01-23 05:42"),
    ]:
        message = (await send(api, "POST", f"{ACME}/grants", 422, **{"credits": 1, name: unclear}))["message"]
        assert message.startswith(f"`{name}`: should be") and unclear not in message


async def test_usage_comes_as_statistics_and_as_csv(api, meter, books):
    books.set_clock("2027-03-10T12:00:00Z")
    await track(meter, call("2027-02-28T23:00Z", user_id="ann"), call("2027-03-01T01:00Z", cost=None))
    span = "period_start=2027-02-28&period_end=2027-03-01"

    stats = await send(api, "GET", f"{ACME}/usage?{span}&interval=month&by_user=true")
    later = await send(api, "GET", f"{ACME}/usage?period_start=2027-03-01T02:00:00+02:00")
    download = await api.get(f"{ACME}/usage.csv?{span}")

    assert [(b["start"], b["totals"]["cost"], b["groups"][0]["user_id"]) for b in stats["buckets"]] == [
        ("2027-02-01", "0.01", "ann"),
        ("2027-03-01", None, None),
    ]
    assert (later["period_start"], later["totals"]["calls"]) == ("2027-03-01T00:00:00Z", 1)
    assert download.headers["content-type"] == "text/csv; charset=utf-8"
    assert [row["cost_usd"] for row in csv.DictReader(download.text.splitlines())] == ["0.01", ""]


async def test_keys_go_in_and_come_out_masked(api, stand_in):
    saved = await send(api, "PUT", f"{ACME}/keys/OpenAI", key=f"{KEY}\n")
    for name in "ab":
        await send(api, "PUT", f"{ACME}/keys/openai", key=KEY, pool_name=name, check=False)
    await send(api, "PUT", f"{ACME}/keys/openai/preference", 204, provider_type="SYSTEM")

    assert (saved["masked_key"], saved["preferred"]) == ("****WXYZ", True)
    assert await pages(api, f"{ACME}/keys", "preferred") == [[False, False], [False]]
    assert KEY[3:-4] not in (await api.get(f"{ACME}/keys")).text
    for status in (204, 404):
        await send(api, "DELETE", f"{ACME}/keys/openai?pool_name=a", status)
    assert await pages(api, f"{ACME}/keys", "pool_name") == [[None, "b"]]


async def test_no_error_echoes_a_key(api, stand_in):
    stand_in.reject_key(KEY)
    path = f"{ACME}/keys/openai"
    bodies = [
        *({"key": KEY}, {"key": [KEY]}, {"api_key": KEY}, {KEY: "key"}, [KEY], KEY),
        *({"key": "k", "weight": KEY}, {"key": f"{KEY} é"}, {"key": "k", "model": KEY * 9}),
        {"key": "k", "pool_name": f"{KEY}\0"},
    ]

    responses = [
        *[await api.put(path, json=body) for body in bodies],
        await api.put(path, content=f'{{"key": "{KEY}"', headers={"Content-Type": "application/json"}),
        await api.put(path, data={"key": KEY}),
        await api.put(f"{ACME}/keys/{KEY}", json={"key": "openai"}),
        await api.put(f"{ACME}/keys/{KEY}/preference", json={"provider_type": "CUSTOM"}),
    ]

    for response in responses:
        assert response.status_code == 422, response.text
        assert "customer-0" not in response.text and "WXYZ" not in response.text
    assert responses[0].json()["error"] == "ProviderError"
    assert await pages(api, f"{ACME}/keys", "provider") == [[]]


@pytest.mark.stepmeter(models={GPT: {"credits": 3}})
async def test_models_are_listed_with_an_organizations_default(api, meter):
    await send(api, "PUT", f"{ACME}/default-models/llm", 204, model=GPT)

    listed = await send(api, "GET", "/models?provider=openai&organization_id=acme&limit=500")

    assert [(m["id"], m["credits"]) for m in listed["items"] if m["is_default"]] == [(GPT, 3)]
    assert await send(api, "GET", f"{ACME}/default-models") == {"llm": GPT}
    paged = [name for page in await pages(api, "/models", "id", 50) for name in page]
    assert paged == sorted(model.id for model in await meter.models.list())


async def test_a_link_is_made_for_a_customer(api):
    link = await send(api, "POST", f"{ACME}/links", 201, expires_in_seconds=60)
    public = await send(api, "POST", f"{ACME}/links", 201, base_url="https://example.invalid/meter/")
    await send(api, "POST", "/organizations/nobody/links", 404)
    del api.headers["Authorization"]

    assert "<bdi>acme</bdi>" in (await api.get(link["url"])).text
    assert datetime.fromisoformat(link["expires_at"]) <= datetime.now(UTC) + timedelta(seconds=60)
    assert public["url"].startswith("https://example.invalid/meter/customer?sig=")


async def test_a_mistake_gets_an_error_that_names_it_and_changes_nothing(api, books):
    before = books.dump()
    mistakes = [
        ("GET", "/organizations?limit=0", {}, "`limit`"),
        ("GET", "/organizations?cursor=é", {}, "`cursor`"),
        ("GET", f"{ACME}/grants?cursor=ImEi", {}, "`cursor`"),
        ("GET", f"{ACME}/usage?interval=hour", {}, "`interval`"),
        ("GET", f"{ACME}/usage?period_end=2027-02-30", {}, "`period_end`"),
        ("GET", f"{ACME}/usage?period_start=2020-01-01T00:00", {}, "its zone"),
        ("GET", f"{ACME}/usage.csv?days=0", {}, "`days`"),
        ("GET", "/models?provider=nobody", {}, "Unknown provider"),
        ("POST", "/organizations", {"id": "x", "plan": "gold"}, "gold"),
        ("POST", "/organizations", {"id": " "}, "is empty"),
        ("POST", f"{ACME}/quota/upgrade", {"limit": 5}, "`limit`"),
        ("POST", f"{ACME}/grants", {}, "JSON object"),
        ("POST", f"{ACME}/grants", {"credits": True}, "`credits`"),
        ("POST", f"{ACME}/grants", {"credits": 10**30}, "`credits`"),
        ("POST", f"{ACME}/grants", {"credits": 1, "expires_at": "2020-01-01T00:00Z"}, "in the past"),
        ("POST", f"{ACME}/grants/{10**30}/revoke", {}, "`grant_id`"),
        ("POST", f"{ACME}/links", {"base_url": "javascript:x"}, "`base_url`"),
    ]

    for method, path, body, cause in mistakes:
        failure = await send(api, method, path, 422, **body)
        assert failure["error"] == "InvalidRequest" and cause in failure["message"], failure
    assert (await api.post("/organizations", json={"id": "x" * 100_000})).status_code == 413
    assert (await send(api, "GET", "/nothing", 404))["error"] == "NotFound"
    assert books.dump() == before


async def test_names_and_budgets_are_read_back_and_links_revoked(api, meter):
    await send(api, "PATCH", ACME, stripe_customer_id="cus_1")
    named = await send(api, "PATCH", ACME, name="Acme")
    for user in (None, "ann", 7):
        await send(api, "PUT", f"{ACME}/quota/user-budget", 204, credits=5, user_id=user, reason="Fair")
    link = await send(api, "POST", f"{ACME}/links", 201, billing=True)
    assert "read-only" not in (await api.get(link["url"])).text
    await send(api, "POST", f"{ACME}/links/revoke", 204)

    assert (named["name"], named["stripe_customer_id"]) == ("Acme", "cus_1")
    assert await pages(api, f"{ACME}/quota/user-budgets", "user_id", limit=1) == [[None], ["7"], ["ann"]]
    assert (await api.get(link["url"])).status_code == 403


async def test_margins_runs_and_incidents_are_served(api, meter, books, runner):
    await track(meter, call("2026-03-01T12:00Z", cost="1.25"))
    paid(books, 1000, "2026-03-01")
    await meter.quota("acme").set_user_budget(1)
    await runner.fails(QuotaExceeded, Ask, Job(steps=2, payer={"user_id": "ann"}), id=runner.task_queue)
    await until(lambda: books.sql("SELECT FROM stepmeter.incidents"))

    found = await send(api, "GET", "/margins?period_start=2026-03-01&days=1")
    [run] = (await send(api, "GET", f"/runs?search={runner.task_queue}"))["items"]

    assert [Decimal(found["totals"][name]) for name in ("cost", "margin")] == [
        Decimal("1.25"),
        Decimal("8.75"),
    ]
    assert (found["organizations"][0]["organization_id"], run["credits"]) == ("acme", 1)
    assert await pages(api, "/incidents", "cause") == [["user_budget"]]
    await send(api, "GET", "/incidents?organization_id=nobody", 404)
