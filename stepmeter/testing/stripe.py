"""Stripe events for tests, a way to sign and deliver them, and a stand-in for Stripe's API."""

import hashlib
import hmac
import json

from temporalio.client import Client
from temporalio.common import RawValue

from stepmeter.accounts import payments
from stepmeter.billing import payloads
from stepmeter.billing.webhook import workflow_id
from stepmeter.core import wire
from stepmeter.meter import Stepmeter
from stepmeter.testing.stripe_api import StandInStripe
from stepmeter.testing.stripe_events import (
    Json,
    Time,
    checkout_event,
    invoice_paid_event,
    refund_event,
    subscription_event,
    thin_event,
    unix_seconds,
)

__all__ = [
    "StandInStripe",
    "checkout_event",
    "deliver",
    "invoice_paid_event",
    "refund_event",
    "sign",
    "subscription_event",
    "thin_event",
]


def sign(body: bytes | str, secret: str, *, at: Time | None = None) -> str:
    """The `Stripe-Signature` header for a body."""
    data, sent_at = body.encode() if isinstance(body, str) else body, unix_seconds(at)
    signature = hmac.new(secret.encode(), b"%d.%b" % (sent_at, data), hashlib.sha256).hexdigest()
    return f"t={sent_at},v1={signature}"


async def deliver(meter: Stepmeter, client: Client, event: Json) -> Json:
    """Signs an event, hands it to the webhook and returns its workflow's result. A worker must be running."""
    if not meter.settings.secrets.stripe_webhook_secrets:
        raise RuntimeError("Set STRIPE_WEBHOOK_SECRET in the test's settings, to any text.")
    body = json.dumps(event).encode()
    secret = meter.settings.secrets.stripe_webhook_secrets[0].get_secret_value()
    reply = await meter.billing.handle_webhook(client, body, sign(body, secret))
    if reply.status != 200:
        raise RuntimeError(f"The webhook answered {reply.status}. {reply.message}")
    if reply.message.startswith("Ignored"):
        return {"outcome": "ignored", "reason": reply.message}
    id = workflow_id(meter.settings, event["id"])
    if (key := payments.named_in(event)) and payloads.read_event(event) is None:
        id = payments.workflow_id(meter.settings, key)
    handle = client.get_workflow_handle(id, result_type=RawValue)
    result: Json = wire.unpack(await handle.result())
    return result
