"""Deleting an organization says what goes on in Stripe, in Python, over HTTP and in the CLI."""

import pytest

from stepmeter.accounts import payments
from stepmeter.web import create_app
from tests.billing.account import day, subscribed
from tests.cli import conftest as commands
from tests.web.serving import BEARER, TOKEN, serving

closed_port, bare_shell = commands.closed_port, commands.bare_shell
bare_cli, cli = commands.bare_cli, commands.cli
ALWAYS = ["temporal_histories", "copies", "later_calls", "totals"]


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"STEPMETER_API_TOKEN": TOKEN}


@pytest.fixture
async def debit(short):
    """The id of a top-up whose bank debit is under way."""
    short.card["outcome"] = "processing"
    await short.collect()
    return short.books.sql("SELECT stripe_id FROM stepmeter.payments")[0]["stripe_id"]


async def in_stripe(meter):
    return {each.kind: each.ids for each in await meter.organizations.delete("acme") if each.ids}


async def test_every_subscription_that_has_not_ended_is_named(customer, meter):
    await customer.hear(subscribed(customer=customer.id, subscription="sub_unpaid", status="unpaid"))
    first = customer.subscription["data"]["object"]["id"]

    assert await in_stripe(meter) == {
        "stripe_subscription": tuple(sorted((first, "sub_unpaid"))),
        "stripe_customer": ("cus_acme",),
    }


async def test_a_cancelled_subscription_leaves_only_the_customer(customer, meter):
    await customer.change(day(1, 20), "deleted")

    assert await in_stripe(meter) == {"stripe_customer": ("cus_acme",)}


async def test_an_organization_that_never_paid_leaves_nothing_in_stripe(meter):
    await meter.organizations.create("globex")

    assert [each.kind for each in await meter.organizations.delete("globex")] == ALWAYS


async def test_the_reason_for_cancelling_a_payment_outlives_a_forgotten_user(owing, meter):
    await payments.record_due(meter._store)
    [payment] = await meter.billing.payments("acme")
    await meter.billing.cancel_payment("acme", payment.id, reason="Run up by ann")

    left = {each.kind: each.ids for each in await meter.organizations.forget_user("acme", "ann")}

    assert left["payment_reason"] == (str(payment.id),)


async def test_over_http_a_top_up_can_be_abandoned_and_the_report_names_it(debit, meter):
    acme = "/api/v1/organizations/acme"
    async with serving(create_app(meter)) as http:
        http.headers.update(BEARER)
        forgotten = await http.post(f"{acme}/forget-user", json={"user_id": "ann"})
        refused = await http.delete(acme)
        deleted = await http.delete(acme, params={"abandon_top_up": True, "report": True})

    assert (forgotten.status_code, forgotten.content) == (204, b"")
    assert "temporal_histories" in forgotten.headers["Stepmeter-Left"].split(", ")
    assert (refused.status_code, debit in refused.json()["message"]) == (422, True)
    assert {each["kind"]: each["ids"] for each in deleted.json()["left"]}["stripe_payment"] == [debit]
    assert await meter.organizations.get("acme") is None


async def test_the_command_can_abandon_a_top_up_and_says_what_is_left(debit, meter, cli):
    forgotten = await cli.json("organizations", "forget-user", "acme", "ann", "--yes")
    assert (forgotten["forgotten"], forgotten["left"][-1]["kind"]) == ("ann", "later_calls")
    assert debit in await cli.error("organizations", "delete", "acme", "--yes")

    said = await cli.text("organizations", "delete", "acme", "--yes", "--abandon-top-up")

    assert f"The payment {debit} is still open in Stripe" in said
    assert "may go on charging. Cancel it in Stripe." in said
    assert await meter.organizations.get("acme") is None
