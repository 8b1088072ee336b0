"""Plays Stripe: sends each customer's events twice, shuffled, and again until they are accepted."""

import asyncio
import json
import random
import time
from collections.abc import Callable
from typing import Any

from temporalio.client import Client

from chaos.plan import CUSTOMERS, PACK_CREDITS
from stepmeter import Stepmeter
from stepmeter.testing import stripe

WEBHOOK_SECRET = "whsec_chaos"


def _story(organization: str, start: int) -> list[dict[str, Any]]:
    """Subscribes, pays, upgrades, buys a pack and gets half of its price back."""
    customer, session = f"cus_{organization}", f"cs_{organization}"
    created = stripe.subscription_event(customer=customer, price="price_starter", at=start)
    purchase: dict[str, Any] = {"customer": customer, "session": session, "pack": "boost"}
    return [
        created,
        stripe.invoice_paid_event(
            customer=customer,
            price="price_starter",
            period_start=start,
            billing_reason="subscription_create",
            at=start + 10,
        ),
        stripe.subscription_event(
            "updated", customer=customer, price="price_growth", after=created, at=start + 20
        ),
        stripe.checkout_event(**purchase, at=start + 30),
        stripe.checkout_event("async_payment_succeeded", **purchase, at=start + 40),
        stripe.refund_event(
            customer=customer, session=session, amount=1000, amount_refunded=500, at=start + 50
        ),
    ]


async def deliver(meter: Stepmeter, client: Client, event: dict[str, Any]) -> None:
    body = json.dumps(event).encode()
    while (
        reply := await meter.billing.handle_webhook(client, body, stripe.sign(body, WEBHOOK_SECRET))
    ).status == 503:
        await asyncio.sleep(0.2)
    if reply.status != 200:
        raise RuntimeError(f"The webhook refused {event['type']}: {reply.message}")


async def send_events(
    seed: int, meter: Stepmeter, client: Client, steps: int, progress: Callable[[], int]
) -> int:
    """Spreads the deliveries over the first `steps` steps, and returns how many there were."""
    an_hour_ago = int(time.time()) - 3600
    events = [event for organization in CUSTOMERS for event in _story(organization, an_hour_ago)] * 2
    random.Random(f"{seed}:stripe").shuffle(events)
    for number, event in enumerate(events):
        while progress() < steps * number / len(events):
            await asyncio.sleep(0.1)
        await deliver(meter, client, event)
    return len(events)


async def misapplied(meter: Stepmeter) -> list[str]:
    problems = []
    for organization in CUSTOMERS:
        quota = meter.quota(organization)
        plan, grants = (await quota.status()).plan, [(g.credits, g.revoked) for g in await quota.grants()]
        if (plan, grants) != ("growth", [(PACK_CREDITS, PACK_CREDITS // 2)]):
            problems.append(f"{organization} is on {plan}, and its grants and refunds are {grants}.")
    return problems
