"""Selling through the HTTP API."""

import pytest

from stepmeter.web import create_app
from tests.web.serving import BEARER, TOKEN, serving


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"STEPMETER_API_TOKEN": TOKEN}


async def test_an_organization_buys_chooses_and_sees_its_payments(customer, meter):
    async with serving(create_app(meter)) as http:

        async def call(method, path, status=200, **body):
            url = f"/api/v1/organizations/acme/billing/{path}"
            response = await http.request(method, url, json=body or None, headers=BEARER)
            assert response.status_code == status, response.text
            return response.json() if response.content else None

        back = "https://app.example"
        assert "checkout" in (await call("POST", "checkout", pack="boost", success_url=back))["url"]
        assert "portal" in (await call("POST", "portal", return_url=back))["url"]
        assert (
            "not on sale" in (await call("POST", "checkout", 422, plan="gold", success_url=back))["message"]
        )
        assert (await call("PUT", "overage", limit=40))["remaining"] == 40
        assert (await call("GET", "overage"))["price"] == "0.01"
        assert (await call("GET", "top-up/offer?pack=boost"))["card"] == "visa 4242"
        await call("PUT", "top-up", pack="boost", threshold=1001, monthly_cap=1)
        await customer.collect()
        assert (await call("GET", "top-up"))["bought_this_month"] == 1
        [payment] = (await call("GET", "payments"))["items"]
        assert (payment["kind"], payment["state"], payment["amount"]) == ("top_up", "paid", "10.00")
        await call("DELETE", "top-up", 204)
        assert await call("GET", "top-up") is None


async def test_the_operator_pauses_cancels_resumes_and_deletes(owing, meter):
    async with serving(create_app(meter)) as http:

        async def call(method, path, status=200, **body):
            response = await http.request(method, f"/api/v1/{path}", json=body or None, headers=BEARER)
            assert response.status_code == status, response.text
            return response.json() if response.content else None

        assert (await call("POST", "billing/collection/pause", reason="Restoring"))["reason"] == "Restoring"
        await owing.collect()
        assert (await call("GET", "billing/collection"))["open_payments"] == 1
        [payment] = (await call("GET", "organizations/acme/billing/payments"))["items"]
        cancelled = await call("POST", f"organizations/acme/billing/payments/{payment['id']}/cancel")
        assert cancelled["state"] == "void"
        assert not (await call("POST", "billing/collection/resume"))["is_paused"]

        await owing.spend(1080)
        assert "$0.80" in (await call("DELETE", "organizations/acme", 422))["message"]
        await call("DELETE", "organizations/acme?overage=collect", 204)
        assert owing.charged() == [80]
