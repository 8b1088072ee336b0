"""Charging a hold over HTTP while PostgreSQL fails."""

import pytest

from stepmeter.db import keyed_holds
from tests.quantity import test_holds, test_outage
from tests.quantity.test_holds import charge, hold

acme, stepmeter_env = test_holds.acme, test_holds.stepmeter_env
stepmeter_settings = test_outage.stepmeter_settings


@pytest.mark.parametrize("is_midway", [False, True], ids=["before the request", "after the hold is read"])
async def test_a_charge_gets_a_503_and_is_made_once_when_it_is_sent_again(
    is_midway, acme, meter, relay, monkeypatch
):
    held, run = await hold(acme, quantity=10), meter._store.run

    async def cut_after_reading_the_hold(statement, *arguments):
        found = await run(statement, *arguments)
        if statement is keyed_holds.end:
            relay.cut()
        return found

    with monkeypatch.context() as patch:
        patch.setattr(meter._store, "run", cut_after_reading_the_hold)
        if not is_midway:
            relay.cut()
        failure = await charge(acme, held, 503)
    assert (failure["error"], "Send it again" in failure["message"]) == ("DatabaseUnavailable", is_midway)

    relay.is_up = True

    assert [(await charge(acme, held))["credits"] for _ in range(2)] == [20, 20]
    assert ((await meter.quota("acme").status()).used, await meter.audit()) == (20, [])
