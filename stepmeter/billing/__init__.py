"""Follows Stripe, and sells through it. The entry point is `Stepmeter.billing`."""

from stepmeter.billing.reconcile import ReconcileReport
from stepmeter.billing.service import Billing, UnresolvedEvent
from stepmeter.billing.webhook import WebhookReply

__all__ = ["Billing", "ReconcileReport", "UnresolvedEvent", "WebhookReply"]
