"""Plays Stripe's part: signs events, and posts them to the web service."""

import asyncio
import json
from datetime import UTC, datetime
from typing import Any

import httpx2

from stepmeter.billing.webhook import workflow_id
from stepmeter.core.errors import StepmeterError
from stepmeter.records import Payment
from stepmeter.testing.stripe import invoice_paid_event, sign, subscription_event
from stepmeter.testing.stripe_api import StandInStripe
from stepmeter.workbench.bench import Workbench

PACK = "boost"
DAILY_PLAN = "hobby"
DAILY_CREDITS = 5
_PACK_CENTS = 3000
_PLAN_CENTS = {DAILY_PLAN: 500, "starter": 2500, "growth": 9900}


def shop(stripe: StandInStripe) -> dict[str, Any]:
    """Puts the prices in Stripe, and returns the settings that sell them."""
    stripe.add_price(f"price_{PACK}", _PACK_CENTS)
    plans: dict[str, dict[str, Any]] = {plan: {"stripe_prices": [f"price_{plan}"]} for plan in _PLAN_CENTS}
    plans[DAILY_PLAN] |= {"credits": 20, "refills": [{"credits": DAILY_CREDITS, "every": "day"}]}
    return {
        "plans": plans,
        "packs": {PACK: {"credits": 1000, "stripe_price": f"price_{PACK}"}},
        "stripe": {"base_url": stripe.url, "reconcile_interval_seconds": 0},
    }


class Subscription:
    def __init__(self, bench: Workbench, stripe: StandInStripe, organization_id: str) -> None:
        self._bench = bench
        self._stripe = stripe
        self._organization_id = organization_id
        self._customer = f"cus_{organization_id}"
        self._event: dict[str, Any] = {}
        self._cents = 0

    async def start(self, plan: str, since: datetime) -> None:
        name, meter = self._organization_id, self._bench.meter
        # The sample history is older than the organization, and so is reported under its first plan.
        await meter.organizations.create(
            name, plan=plan, name=name.title(), stripe_customer_id=self._customer
        )
        await meter.quota(name).downgrade_to_free(reason="Its billing moves to Stripe")
        self._stripe.add_card(self._customer)
        self._cents = _PLAN_CENTS[plan]
        self._event = subscription_event(
            customer=self._customer, price=f"price_{plan}", anchor=since, at=since
        )
        await self._post(self._event)
        await self._pay(plan, self._cents, since, billing_reason="subscription_create")

    async def change_plan(self, plan: str) -> str:
        """Pays the difference for the rest of the period. Returns the request and its reply, in a line."""
        self._event = subscription_event(
            "updated", customer=self._customer, price=f"price_{plan}", after=self._event
        )
        exchange = await self._post(self._event)
        [item], now = self._event["data"]["object"]["items"]["data"], datetime.now(UTC)
        start, end = item["current_period_start"], item["current_period_end"]
        due = round((_PLAN_CENTS[plan] - self._cents) * (end - now.timestamp()) / (end - start))
        await self._pay(plan, due, now, period_end=end, billing_reason="subscription_update", proration=True)
        return exchange

    async def top_up(self) -> Payment | None:
        """Waits for the purchase that a call has started, if one has."""
        async with asyncio.timeout(60):
            while payments := await self._bench.meter.billing.payments(self._organization_id):
                if payments[0].state != "pending":
                    return payments[0]
                await asyncio.sleep(0.05)
        return None

    async def _pay(self, plan: str, cents: int, at: datetime, **terms: Any) -> None:
        event = invoice_paid_event(
            customer=self._customer, price=f"price_{plan}", amount=cents, period_start=at, at=at, **terms
        )
        await self._post(event)

    async def _post(self, event: dict[str, Any]) -> str:
        """Returns once the event's workflow has applied it."""
        self._stripe.happen(event)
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
