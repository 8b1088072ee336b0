"""Follows Stripe, and sells through it. The entry point is `Stepmeter.billing`.

An event passes through these modules in order. docs/explanation/billing-code.md follows one example
through them.

- `webhook` checks its signature, and `payloads` reduces it to one of the `facts`.
- `intake` and `effects` store it, and `ownership` finds its organization.
- `timeline` and `history` put a subscription's stored events in order.
- `spans` finds the time that was paid for, `trust` what is open unpaid, and `paid_time` makes months of both.
- `entitlement` decides what the organization is due, and `allowances` writes that to its row.
- `packs` grants extra credits, and `money_back` works out refunds and disputes.
"""

from stepmeter.billing.reconcile import ReconcileReport
from stepmeter.billing.selling.going_live import GoLiveReport
from stepmeter.billing.service import Billing
from stepmeter.billing.unresolved import UnresolvedEvent
from stepmeter.billing.webhook import WebhookReply

__all__ = ["Billing", "GoLiveReport", "ReconcileReport", "UnresolvedEvent", "WebhookReply"]
