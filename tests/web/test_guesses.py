"""Guesses at the operator's token, on a clock that only waiting moves."""

import asyncio
from types import SimpleNamespace

import httpx2
import pytest

from stepmeter import Settings, Stepmeter
from stepmeter.web import create_app, customer_link, guesses, links, operator_link, sign_in
from tests.web.serving import TOKEN


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0, running=asyncio.Event())
    clock.running.set()

    async def sleep(seconds):
        await clock.running.wait()
        clock.now += seconds

    monkeypatch.setattr(guesses, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(guesses, "asyncio", SimpleNamespace(sleep=sleep, Lock=asyncio.Lock))
    return clock


@pytest.fixture
def send(meter):
    """Sends a request straight to the app, as if from an address and port."""
    app = create_app(meter)

    async def send(request, host="192.0.2.1", port=1):
        transport = httpx2.ASGITransport(app, client=(host, port))
        async with httpx2.AsyncClient(transport=transport, base_url="http://app") as client:
            return (await client.request(**request)).status_code

    return send


def by_header(token):
    return {"method": "GET", "url": "/docs", "headers": {"Authorization": f"Bearer {token}"}}


def by_api(token):
    return by_header(token) | {"url": "/api/v1/organizations"}


def by_form(token):
    return {"method": "POST", "url": "/sign-in", "data": {"token": token}}


def knowing(token):
    return Stepmeter(Settings.load(env={"STEPMETER_API_TOKEN": token}))


def by_sign_in_link(token):
    return {"method": "GET", "url": operator_link(knowing(token))}


def by_customer_link(token):
    return {"method": "GET", "url": customer_link(knowing(token), "acme")}


def by_cookie(token):
    session = links.sign(knowing(token).settings, "session", "x", sign_in.SESSION, True)
    return {"method": "GET", "url": "/docs", "headers": {"Cookie": f"stepmeter_session={session}"}}


async def test_on_every_way_in_the_right_token_waits_as_long_as_a_wrong_one(meter, send, clock):
    await meter.organizations.create("acme")
    for n, way in enumerate([by_header, by_api, by_form, by_sign_in_link, by_customer_link, by_cookie]):
        waits, admitted = [], []
        for token in [*(f"guess-{n}-{k}" for k in range(12)), TOKEN]:
            began = clock.now
            admitted.append(await send(way(token), f"192.0.2.{n}") < 400)
            waits.append(clock.now - began)

        assert admitted == [False] * 12 + [True], way
        assert waits == [0] * 10 + [0.25] * 3, way


async def test_a_flood_is_not_looked_at_and_does_not_keep_the_operator_out(meter, send, clock):
    await send(by_header(TOKEN), port=2)
    clock.running.clear()
    flood = [asyncio.create_task(send(by_header(f"guess-{n}"))) for n in range(75)]
    assert await flood[-1] == 429

    assert await send(by_header(TOKEN)) == 429, "a refusal must not tell the right token from a wrong one"
    assert await send(by_header(TOKEN), "192.0.2.2") == 200
    assert await send(by_header(TOKEN), port=2) == 200
    assert await send({"method": "GET", "url": operator_link(meter)}) == 303
    clock.running.set()
    assert await asyncio.gather(*flood) == [401] * 70 + [429] * 5
    assert clock.now == 1000 + 60 / 4
    assert await send(by_header(TOKEN)) == 200


async def test_changing_address_gains_little_and_spares_a_known_operator(send, clock):
    await send(by_header(TOKEN), "192.0.2.2")
    for n in range(14):
        await send(by_header(f"subnet-{n}"), f"2001:db8::{n}")
    assert clock.now == 1001

    clock.now = 2000
    for n in range(120):
        await send(by_header(f"guess-{n}"), f"198.51.100.{n}")
    await send(by_header(TOKEN), "192.0.2.2", port=2)
    assert clock.now == pytest.approx(2001)


async def test_a_stale_token_and_the_right_one_use_up_no_turns(send, clock):
    statuses = [await send(by_header(token), port=n) for n in range(20) for token in ("stale", TOKEN)]

    assert (statuses, clock.now) == ([401, 200] * 20, 1000)
