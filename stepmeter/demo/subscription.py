"""Plays Stripe's part: signs events, and posts them to the web service."""

import json
from datetime import datetime
from typing import Any

import httpx2

from stepmeter.billing.webhook import workflow_id
from stepmeter.core.errors import StepmeterError
from stepmeter.demo.workbench import Workbench
from stepmeter.testing.stripe import invoice_paid_event, sign, subscription_event

PRICES = {"starter": "price_starter", "growth": "price_growth"}


class Subscription:
    def __init__(self, bench: Workbench, organization_id: str) -> None:
        self._bench = bench
        self._organization_id = organization_id
        self._customer = f"cus_{organization_id}"
        self._last_event: dict[str, Any] | None = None

    async def start(self, plan: str, since: datetime) -> None:
        await self._bench.meter.organizations.create(self._organization_id, stripe_customer_id=self._customer)
        terms: dict[str, Any] = {"customer": self._customer, "price": PRICES[plan], "at": since}
        self._last_event = subscription_event("created", anchor=since, **terms)
        await self._post(self._last_event)
        await self._post(
            invoice_paid_event(period_start=since, billing_reason="subscription_create", **terms)
        )

    async def change_plan(self, plan: str) -> str:
        """Returns the request and its reply, in a line."""
        self._last_event = subscription_event(
            "updated", customer=self._customer, price=PRICES[plan], after=self._last_event
        )
        return await self._post(self._last_event)

    async def _post(self, event: dict[str, Any]) -> str:
        """Returns once the event's workflow has applied it."""
        settings, body = self._bench.meter.settings, json.dumps(event)
        signature = sign(body, settings.secrets.stripe_webhook_secrets[0].get_secret_value())
        async with httpx2.AsyncClient(base_url=self._bench.url, trust_env=False) as http:
            reply = await http.post(
                "/webhooks/stripe", content=body, headers={"Stripe-Signature": signature}, timeout=60
            )
        exchange = f"POST /webhooks/stripe {event['type']}, signed: {reply.status_code} {reply.reason_phrase}"
        if not reply.is_success:
            raise StepmeterError(f"{exchange}. {reply.text}")
        await self._bench.client.get_workflow_handle(workflow_id(settings, event["id"])).result()
        return exchange
