"""The stand-in is the judge of the other tests, so it must refuse what Stripe would."""

import pytest
import stripe as sdk

SESSION = {"mode": "payment", "line_items": [{"price": "price_boost", "quantity": 1}]}
INTENT = {"amount": 500, "currency": "usd", "customer": "cus_1"}


@pytest.fixture
def post(stripe):
    sdk.enable_telemetry = False
    addresses = dict.fromkeys(("api", "connect", "files", "meter_events"), stripe.url)
    client = sdk.StripeClient(stripe.api_key, base_addresses=addresses, max_network_retries=0)
    stripe.add("customer", id="cus_1")
    return lambda route, **parameters: client.raw_request("post", f"/v1/{route}", **parameters).data


def test_a_write_is_held_against_the_types_of_the_sdk(post):
    for route, parameters, fault in (
        (
            "checkout/sessions",
            SESSION | {"payment_method_types": ["card"]},
            "payment_method_types] is unknown",
        ),
        ("checkout/sessions", SESSION | {"ui_mode": "hosted"}, "ui_mode] has an invalid value"),
        ("checkout/sessions", {"line_items": [{"quantity": "two"}]}, "quantity] has an invalid value"),
        (
            "checkout/sessions",
            {"payment_intent_data": {"setup_future_usage": "yes"}},
            "usage] has an invalid",
        ),
        ("invoiceitems", {"price": "price_boost"}, "price] is unknown"),
        ("invoiceitems", {"period": {"start": 1}}, "end] is missing"),
        ("invoices", {"auto_advance": "no"}, "auto_advance] has an invalid value"),
        ("payment_intents", INTENT | {"amount": 5.5}, "amount] has an invalid value"),
        ("payment_intents", {"amount": 500}, "currency] is missing"),
        ("customers", {"metadata": "text"}, "metadata] has an invalid value"),
    ):
        with pytest.raises(sdk.InvalidRequestError) as refusal:
            post(route, **parameters)
        assert fault in refusal.value.user_message


def test_a_key_repeats_its_reply_until_it_expires_and_an_intent_is_paid_once(post, stripe):
    stripe.replies_to_lose = 1
    with pytest.raises(sdk.APIConnectionError):
        post("payment_intents", idempotency_key="k", **INTENT)
    first = post("payment_intents", idempotency_key="k", **INTENT)
    assert [each["id"] for each in stripe.objects("payment_intent")] == [first["id"]]
    with pytest.raises(sdk.IdempotencyError):
        post("payment_intents", idempotency_key="k", **INTENT | {"amount": 501})
    stripe.expire_keys()
    assert post("payment_intents", idempotency_key="k", **INTENT)["id"] != first["id"]

    confirm = {
        "route": f"payment_intents/{first['id']}/confirm",
        "payment_method": (card := stripe.add_card("cus_1", outcome="card_declined"))["id"],
    }
    with pytest.raises(sdk.CardError):
        post(**confirm)
    card["outcome"] = "succeed"
    post(**confirm)
    with pytest.raises(sdk.InvalidRequestError):
        post(**confirm)
    assert stripe.charges == [{"source": first["id"], **INTENT}]


def test_an_invoice_keeps_to_the_rules_of_tax_currencies_and_debits(post, stripe):
    mandate, period = stripe.add_bank_account("cus_1"), {"start": 1, "end": 2}
    draft = {"customer": "cus_1", "default_payment_method": mandate["id"], "automatic_tax": {"enabled": True}}
    with pytest.raises(sdk.InvalidRequestError, match="cannot pay usd"):
        post("invoices", currency="usd", **draft)
    id = post("invoices", currency="eur", **draft)["id"]
    item = {"customer": "cus_1", "invoice": id, "amount": 105, "currency": "eur", "period": period}
    with pytest.raises(sdk.InvalidRequestError, match="needs a tax_behavior"):
        post("invoiceitems", **item)
    with pytest.raises(sdk.InvalidRequestError, match="multiple of 10"):
        post("invoiceitems", **item | {"currency": "kwd"})

    post("invoiceitems", tax_behavior="exclusive", **item)
    post(f"invoices/{id}/finalize", auto_advance=True)
    [invoice], [debit] = stripe.objects("invoice"), stripe.objects("payment_intent")
    assert (invoice["status"], invoice["attempted"], debit["status"]) == ("open", True, "processing")
    with pytest.raises(sdk.InvalidRequestError, match="is processing"):
        post(f"invoices/{id}/void")
    mandate["outcome"] = "succeed"
    stripe.collect()
    assert [each["amount"] for each in stripe.charges] == [105]
