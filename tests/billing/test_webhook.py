"""What the endpoint answers."""

import json
import subprocess
import sys
import time

import httpx2
import pytest
from fastapi import FastAPI
from temporalio.client import Client

from stepmeter import ConfigurationError, InvalidRequest, Stepmeter
from stepmeter.billing.webhook import MAX_BODY_BYTES, workflow_id
from stepmeter.dev.temporal import LocalTemporal
from stepmeter.testing.stripe import sign, thin_event
from stepmeter.web.webhook import stripe_webhook_app, webhook_router
from tests.billing.account import SECRET, START, paid, subscribed


def encoded(event):
    return json.dumps(event).encode()


async def post(app, body, signature, path="/webhooks/stripe"):
    headers = {} if signature is None else {"stripe-signature": signature.encode()}
    async with httpx2.AsyncClient(transport=httpx2.ASGITransport(app), base_url="http://test") as http:
        return await http.post(path, content=body, headers=headers)


def without_temporal(meter):
    async def get_client():
        raise ConfigurationError("Temporal does not answer.")

    app = FastAPI()
    app.include_router(webhook_router(meter, get_client))
    return app


async def test_a_mounted_endpoint_answers_once_temporal_has_the_facts_and_no_more(meter, metered_client):
    app = FastAPI()
    app.mount("/billing", stripe_webhook_app(meter, metered_client))
    for secret in (SECRET, "whsec_former"):
        event = paid(START)
        event["data"]["object"] |= {
            "customer_name": "Private Name",
            "customer_email": "private@example.com",
            "customer_address": {"line1": "1 Private Road"},
            "metadata": {"note": "private"},
        }
        body = encoded(event)
        response = await post(app, body, sign(body, secret), "/billing/webhooks/stripe")

        assert (response.status_code, response.json()) == (200, {"message": "Accepted."})
        run = metered_client.get_workflow_handle(f"{meter.settings.task_queue}-billing-{event['id']}")
        [started, *_] = (await run.fetch_history()).events
        assert b"cus_acme" in started.SerializeToString()
        assert b"private" not in started.SerializeToString().lower()
        assert (await (await run.describe()).static_summary()).startswith("invoice.paid in")


async def test_a_bad_signature_is_400(meter):
    body = encoded(subscribed())
    good, app = sign(body, SECRET), without_temporal(meter)
    signatures = [None, "", "t=,v1=", "t=1", good + "0", good[:-1] + "é", f"t={'9' * 5000},v1=0"]
    signatures += [sign(body, "whsec_other"), sign(body, SECRET, at=int(time.time()) - 400)]
    for sent, signature in [(body + b" ", good), (b"\xff", good), *((body, each) for each in signatures)]:
        response = await post(app, sent, signature)
        assert (response.status_code, "Stripe-Signature" in response.text) == (400, True), signature
        assert SECRET[-4:] not in response.text


async def test_a_signed_body_that_is_no_event_is_400(meter):
    event = subscribed()

    def spoilt(**fields):
        return encoded(event | {"data": {"object": event["data"]["object"] | fields}})

    bodies = {
        b"": "not JSON",
        b"[" * 100_000: "nested too deeply",
        b'{"created": %s}' % (b"9" * 5000): "a number with too many digits",
        b"[]": "not a JSON object",
        b"{}": "`id`",
        encoded(event | {"id": "evt\0"}): "`id`",
        encoded(event | {"id": "evt\ud800"}): "`id`",
        encoded(event | {"data": None}): "`data.object`",
        encoded(event | {"created": 1e99}): "`created`",
        encoded(thin_event(event) | {"related_object": None}): "`related_object`",
        spoilt(billing_cycle_anchor=10**18): "`billing_cycle_anchor`",
        spoilt(items={"data": [{}]}): "without a price",
        spoilt(customer=["cus_acme"]): "`customer`",
    }
    app = without_temporal(meter)
    for body, cause in bodies.items():
        response = await post(app, body, sign(body, SECRET))
        assert (response.status_code, cause in response.text) == (400, True), response.text


async def test_an_oversized_body_is_413_before_it_is_all_read(meter):
    sent = 0

    async def endless():
        nonlocal sent
        while True:
            sent += 65536
            yield b" " * 65536

    for body in (endless(), b" " * (MAX_BODY_BYTES + 1)):
        reply = await post(without_temporal(meter), body, "t=1,v1=0")
        assert (reply.status_code, "over 1,048,576 bytes" in reply.json()["message"]) == (413, True)
    assert sent == MAX_BODY_BYTES + 65536
    assert (await meter.billing.handle_webhook(None, b" " * (MAX_BODY_BYTES + 1), None)).status == 413
    with pytest.raises(InvalidRequest, match="raw bytes"):
        await meter.billing.handle_webhook(None, {"id": "evt_1"}, None)


async def test_what_is_not_ours_is_acknowledged_without_temporal(configure):
    live, test = subscribed() | {"livemode": True}, subscribed()
    ignored, passed_on = 200, 503
    cases = [
        (configure(), test | {"type": "customer.created", "data": None}, ignored),
        (configure(), test | {"account": "acct_1"}, ignored),
        (configure(), thin_event(test) | {"context": "acct_1"}, passed_on),
        (configure(), live, passed_on),
        (configure(), test, passed_on),
        (configure({"STRIPE_API_KEY": "rk_live_1"}), test, ignored),
        (configure({"STRIPE_API_KEY": "rk_live_1"}), live, passed_on),
        (configure({"STRIPE_API_KEY": "sk_test_1"}), live, ignored),
        (configure(stripe={"live_mode": True}), test, ignored),
    ]
    for n, (settings, event, status) in enumerate(cases):
        body = encoded(event)
        assert (
            await post(without_temporal(Stepmeter(settings)), body, sign(body, SECRET))
        ).status_code == status, n


async def test_without_a_secret_stripe_is_told_to_come_back(configure):
    reply = await Stepmeter(configure({"STRIPE_WEBHOOK_SECRET": ""})).billing.handle_webhook(None, b"{}", "")
    assert (reply.status, "STRIPE_WEBHOOK_SECRET is not set" in reply.message) == (503, True)


async def test_temporal_down_is_503(meter, metered_client):
    with LocalTemporal(ui=False) as temporal:
        stranded = await Client.connect(temporal.address, lazy=True)
        temporal.stop(kill=True)
        body = encoded(event := subscribed())
        assert (await meter.billing.handle_webhook(stranded, body, sign(body, SECRET))).status == 503

    assert (await meter.billing.handle_webhook(metered_client, body, sign(body, SECRET))).status == 200
    await metered_client.get_workflow_handle(workflow_id(meter.settings, event["id"])).describe()


def test_the_stripe_sdk_is_loaded_only_when_it_is_needed():
    script = "import sys, stepmeter as s; s.StepmeterPlugin(s.Stepmeter(s.Settings()))"
    script += "; print('stripe' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "False\n"
