"""An argument of the wrong type either means what its caller expects, or gets an error that names it."""

import json
import uuid
from unittest.mock import AsyncMock

import pytest
from starlette.datastructures import URL

from stepmeter import (
    ConfigurationError,
    InvalidRequest,
    Settings,
    Stepmeter,
    UsageRequest,
    invoke,
    read_stream,
)
from stepmeter.testing.stripe import sign, subscription_event
from stepmeter.web import create_app, customer_link, operator_link, stripe_webhook_app

USAGE = UsageRequest(organization_id="acme", provider="openai", model="m", credits=5)


async def test_zero_is_an_idempotency_key_like_any_other_number(meter):
    await meter.organizations.create("acme")
    for key in (0, 0, "0"):
        await meter.usage.track_usage(USAGE, idempotency_key=key)
    assert (await meter.quota("acme").status()).used == 5
    for key in (0, 0, "0"):
        await meter.usage.track_usage_batch([USAGE], idempotency_key=key)
    assert (await meter.quota("acme").status()).used == 10


@pytest.mark.parametrize("key", [None, "", False])
async def test_a_batch_without_a_key_is_charged_each_time(meter, key):
    await meter.organizations.create("acme")
    for _ in range(2):
        await meter.usage.track_usage_batch([USAGE], idempotency_key=key)
    assert (await meter.quota("acme").status()).used == 10


async def test_statistics_take_none_for_false(meter):
    await meter.organizations.create("acme")
    await meter.usage.track_usage(USAGE)
    assert (await meter.usage.stats_by_period("acme", by_user=None, by_team=None)).totals.credits == 5


async def test_a_models_record_is_not_taken_for_its_name(meter):
    model = (await meter.models.list(provider="openai"))[0]
    with pytest.raises(InvalidRequest, match="`model` must be a string, not ModelInfo"):
        meter.spend("acme", model)


@pytest.mark.parametrize("base_url", [None, URL("https://app.example")], ids=["None", "a request's URL"])
def test_a_links_base_url_must_be_a_string(base_url):
    meter = Stepmeter(Settings.load(env={"STEPMETER_API_TOKEN": uuid.uuid4().hex}))
    with pytest.raises(InvalidRequest, match="`base_url` must be a string"):
        customer_link(meter, "acme", base_url=base_url)
    with pytest.raises(InvalidRequest, match="`base_url` must be a string"):
        operator_link(meter, base_url=base_url)


async def test_temporals_names_must_be_strings(metered_client):
    with pytest.raises(InvalidRequest, match="`workflow_id` must be a string, not UUID"):
        await anext(read_stream(metered_client, uuid.uuid4()))
    with pytest.raises(InvalidRequest, match="`run_id` must be a string, not UUID"):
        await anext(read_stream(metered_client, "chat-1", run_id=uuid.uuid4()))
    with pytest.raises(InvalidRequest, match="`task_queue` must be a string, not int"):
        await invoke(metered_client, "Hi", organization_id="acme", task_queue=7)


async def test_an_address_is_not_taken_for_a_temporal_client(meter):
    address, refusal = "localhost:7233", "`client` must be a Temporal client, not str"
    with pytest.raises(InvalidRequest, match=refusal):
        await meter.sweep(address)
    with pytest.raises(InvalidRequest, match=refusal):
        await anext(read_stream(address, "chat-1"))
    for make_app in (create_app, stripe_webhook_app):
        with pytest.raises(InvalidRequest, match=refusal):
            make_app(meter, address)
        make_app(meter, AsyncMock())


async def test_a_webhook_does_not_blame_temporal_or_stripe_for_a_wrong_argument(meter, metered_client):
    body = json.dumps(subscription_event(customer="cus_acme", price="price_1")).encode()
    signature = sign(body, "whsec_stand_in")
    with pytest.raises(InvalidRequest, match="`client` must be a Temporal client, not NoneType"):
        await meter.billing.handle_webhook(None, body, signature)
    with pytest.raises(InvalidRequest, match="`signature` must be a string, not bytes"):
        await meter.billing.handle_webhook(metered_client, body, signature.encode())


def test_a_variable_that_is_none_is_not_set():
    assert Settings.load(env={"OPENAI_API_KEY": None}) == Settings.load(env={})


@pytest.mark.parametrize(
    ("env", "message"),
    [(".env", "`env` must be a mapping"), ({"OPENAI_API_KEY": b"sk-secret"}, "OPENAI_API_KEY.* not bytes")],
)
def test_the_environment_must_map_names_to_strings(env, message):
    with pytest.raises(ConfigurationError, match=message) as refusal:
        Settings.load(env=env)
    assert "sk-secret" not in str(refusal.value)
