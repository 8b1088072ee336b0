"""Checks a Stripe webhook, and hands its event to Temporal."""

import asyncio
import json
import logging
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from datetime import timedelta

from temporalio.client import Client
from temporalio.common import WorkflowIDConflictPolicy

from stepmeter.accounts import payments
from stepmeter.accounts.presence import confirm
from stepmeter.accounts.store import Store
from stepmeter.billing import payloads
from stepmeter.billing.api import is_other_mode
from stepmeter.billing.facts import StripeEvent
from stepmeter.core import wire
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.reading import json_fault
from stepmeter.core.text import digest, escape_markdown
from stepmeter.settings import Settings
from stepmeter.workflows.billing import BILLING

_logger = logging.getLogger(__name__)

MAX_BODY_BYTES = 1024 * 1024
_TOLERANCE_SECONDS = 300
_TEMPORAL_TIMEOUT = timedelta(seconds=5)
"""Well inside the time that Stripe waits for a reply."""


@dataclass(frozen=True)
class WebhookReply:
    """What to send back to Stripe."""

    status: int
    message: str


TOO_LARGE = WebhookReply(413, f"The body is over {MAX_BODY_BYTES:,} bytes, so it is no Stripe event.")


async def handle(
    store: Store, get_client: Callable[[], Awaitable[Client]], body: bytes, signature: str | None
) -> WebhookReply:
    settings = store.settings
    if len(body) > MAX_BODY_BYTES:
        return TOO_LARGE
    if not settings.secrets.stripe_webhook_secrets:
        return WebhookReply(503, "STRIPE_WEBHOOK_SECRET is not set. Set it to the endpoint's signing secret.")
    if not _is_signed(settings, body, signature):
        return WebhookReply(
            400,
            "The Stripe-Signature header is missing, over 5 minutes old, or does not match the body. "
            "Check STRIPE_WEBHOOK_SECRET and the clock, and pass the body unchanged.",
        )
    try:
        event = payloads.read_event(payload := json.loads(body))
    except (ValueError, RecursionError) as error:
        return WebhookReply(400, f"The body {json_fault(error)}.")
    except payloads.UnreadablePayload as error:
        _logger.warning("A signed Stripe webhook was refused. %s", error)
        return WebhookReply(400, str(error))
    payment, live_mode = payments.named_in(payload), payload.get("livemode")
    if event is None and payment is None:
        return WebhookReply(200, "Ignored: it does not bear on credits, or is a connected account's.")
    if is_other_mode(settings, live_mode):
        return WebhookReply(200, f"Ignored: it is a {'live' if live_mode else 'test'} mode event.")
    try:
        async with asyncio.timeout(_TEMPORAL_TIMEOUT.total_seconds()):
            client = await get_client()
            # An event must not go to the worker of another database on the same task queue.
            await confirm(store, client)
            if event:
                await _start(client, settings, event)
            if payment:
                await payments.start(client, settings, payment)
    except InvalidRequest:  # The caller's `client` is no client, which sending again would not mend.
        raise
    except Exception as error:  # The client, its codec and its interceptors are the user's.
        _logger.warning("Temporal did not take the Stripe event %s: %r", payload["id"], error)
        return WebhookReply(503, "Temporal did not take the event. Send it again later.")
    return WebhookReply(200, "Accepted.")


def workflow_id(settings: Settings, event_id: str) -> str:
    # Temporal Cloud and the SQL stores bound the length of a workflow id.
    return f"{settings.task_queue}-billing-{event_id if len(event_id) <= 100 else digest(event_id)}"


def _is_signed(settings: Settings, body: bytes, signature: str | None) -> bool:
    import stripe

    for secret in settings.secrets.stripe_webhook_secrets:
        # The other two are for a body that is not UTF-8 and a signature that is not ASCII.
        with suppress(stripe.SignatureVerificationError, ValueError, TypeError):
            stripe.WebhookSignature.verify_header(
                body, signature, secret.get_secret_value(), _TOLERANCE_SECONDS
            )
            return True
    return False


async def _start(client: Client, settings: Settings, event: StripeEvent) -> None:
    """Starts the event's workflow. A resent event joins the open run, or starts one with nothing to do."""
    await client.start_workflow(
        BILLING,
        wire.pack(event.to_store()),
        id=workflow_id(settings, event.id),
        task_queue=settings.task_queue,
        id_conflict_policy=WorkflowIDConflictPolicy.USE_EXISTING,
        static_summary=escape_markdown(f"{event.type} {event.fact.id[:100]}"),
        rpc_timeout=_TEMPORAL_TIMEOUT,
    )
