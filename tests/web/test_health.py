"""The health checks, and the service while something it needs is away."""

import socket

import pytest

from stepmeter import Settings, Stepmeter
from stepmeter.web import context, create_app, customer_link
from tests.web.serving import BEARER, HTML, serving


@pytest.fixture
def dead_address():
    """A port of the test's own on which nothing listens."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield f"127.0.0.1:{reserved.getsockname()[1]}"


async def readiness(visitor):
    response = await visitor.get("/readyz")
    return response.status_code, *(response.json()[part] for part in ("database", "schema", "temporal"))


async def test_readiness_follows_the_schema(meter, visitor, books):
    assert await readiness(visitor) == (200, "ok", "ok", "ok")

    books.sql("DROP SCHEMA stepmeter CASCADE")

    assert await readiness(visitor) == (503, "ok", "failed", "ok")
    assert "stepmeter migrate" in (await visitor.get("/api/v1/organizations", headers=BEARER)).text


async def test_the_app_serves_without_temporal_and_connects_once_it_is_back(
    meter, visitor, stepmeter_env, dead_address, monkeypatch
):
    addresses = iter([dead_address, stepmeter_env["TEMPORAL_ADDRESS"]])
    connect = context.connect
    monkeypatch.setattr(
        context, "connect", lambda _: connect(Settings.load(env={"TEMPORAL_ADDRESS": next(addresses)}))
    )

    assert (await visitor.get("/", headers=BEARER)).status_code == 200
    assert await readiness(visitor) == (503, "ok", "ok", "failed")
    assert [await readiness(visitor) for _ in range(2)] == [(200, "ok", "ok", "ok")] * 2


async def test_only_the_operator_is_told_why_the_database_is_away(stepmeter_env, dead_address):
    env = {**stepmeter_env, "STEPMETER_DATABASE_URL": f"postgresql://user@{dead_address}/ledger"}
    async with Stepmeter(Settings.load(env=env)) as meter, serving(create_app(meter)) as visitor:
        assert (await visitor.get("/healthz")).status_code == 200
        assert await readiness(visitor) == (503, "failed", "unknown", "ok")
        operators = await visitor.get("/api/v1/organizations", headers=BEARER)
        customers = await visitor.get(customer_link(meter, "acme"), headers=HTML)

    assert (operators.status_code, operators.json()["error"]) == (503, "DatabaseUnavailable")
    assert customers.status_code == 503
    assert "try again" in customers.text and "PostgreSQL" not in customers.text
