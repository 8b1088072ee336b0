"""Compares the kept events with Stripe itself: repairs missed webhooks and imports existing subscriptions."""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import aclosing, contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from stepmeter.accounts.store import Store
from stepmeter.billing import payloads, replies, subjects
from stepmeter.billing.entitlement import History
from stepmeter.billing.facts import FINAL, LIVE, PAID, Event, Invoice, Pointer, Subscription, kept, of_kind
from stepmeter.billing.timeline import in_order
from stepmeter.core.text import quoted
from stepmeter.db import billing

if TYPE_CHECKING:
    from stepmeter.billing.api import StripeApi

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReconcileReport:
    subscriptions: int
    """How many were compared."""
    changed_organizations: int
    unresolved_events: int
    """How many wait for a mapping now, whenever they came."""
    unreadable_objects: int
    """What Stripe returned in an unknown shape. The log names each."""


async def reconcile(store: Store, on_progress: Callable[[int], None] | None = None) -> ReconcileReport:
    from stepmeter.billing import api

    async with api.connect(store.settings) as stripe:
        work = _Pass(store, stripe)
        await work.subscriptions(on_progress or (lambda count: None))
        await work.payments()
    work.changed |= (await subjects.retry(store)).changed
    async with store.database.transaction() as connection:
        unresolved = await billing.count_unresolved(connection)
    return ReconcileReport(work.compared, len(work.changed), unresolved, work.unreadable)


class _Pass:
    def __init__(self, store: Store, stripe: "StripeApi") -> None:
        self._store = store
        self._stripe = stripe
        self.compared = self.unreadable = 0
        self.changed: set[str] = set()

    async def subscriptions(self, on_progress: Callable[[int], None]) -> None:
        asked_at = await replies.clock(self._store)
        async for page in self._stripe.pages("/v1/subscriptions", status="all"):
            async with self._store.database.transaction() as connection:
                rows = await billing.events_of_subjects(connection, [each["id"] for each in page.objects])
            earlier = defaultdict(list)
            for row, event in zip(rows, kept(rows), strict=True):
                earlier[row["subject_id"]].append(event)
            for payload in page.objects:
                with self._skipping_unreadable(payload):
                    await self._compare(payload, earlier[payload["id"]], asked_at, page.as_of)
                self.compared += 1
                on_progress(self.compared)
            asked_at = await replies.clock(self._store)

    async def payments(self) -> None:
        """Stripe keeps events for 30 days."""
        async for page in self._stripe.pages("/v1/events", types=list(payloads.PAYMENT_EVENTS)):
            async with self._store.database.transaction() as connection:
                known = await billing.kept_among(connection, [each["id"] for each in page.objects])
            for payload in page.objects:
                with self._skipping_unreadable(payload):
                    event = None if payload["id"] in known else payloads.read_event(payload)
                    if event and not isinstance(event.fact, Pointer):
                        await self._record(event.fact.subject_id, [event])

    async def _compare(
        self, payload: dict[str, Any], earlier: Sequence[Event], asked_at: float, as_of: int
    ) -> None:
        snapshots = in_order(earlier)
        last = snapshots[-1][1].terms if snapshots else None
        # One that lapsed before Stepmeter heard of it must not undo a plan that was set by hand since.
        status = payload.get("status")
        if (status not in LIVE and not earlier) or (status in FINAL and last and last.status in FINAL):
            return
        subscription = payloads.read_subscription(await self._stripe.completed("subscription", payload))
        news = []
        if subscription.terms != last:
            news.append(replies.as_event(subscription, earlier, asked_at, as_of))
        if subscription.terms.status in PAID:
            invoices = await self._missed_invoices(subscription, [*earlier, *news])
            news += [replies.as_event(invoice, earlier, asked_at, as_of) for invoice in invoices]
        # Also without news, so that a price that has moved to another plan takes its subscribers along.
        await self._record(subscription.id, news)

    async def _missed_invoices(self, subscription: Subscription, events: Sequence[Event]) -> list[Invoice]:
        terms = subscription.terms
        paid_until = History(self._store.settings, events).paid_until(terms.anchor)
        if all(item.end <= paid_until for item in terms.items):
            return []
        start = min(item.start for item in terms.items)
        known = {invoice.id for _, invoice in of_kind(Invoice, events) if not invoice.is_truncated}
        missed = []
        pages = self._stripe.pages("/v1/invoices", subscription=subscription.id, status="paid", limit=10)
        async with aclosing(pages):
            async for page in pages:
                for payload in page.objects:
                    invoice = payloads.read_invoice(await self._stripe.completed("invoice", payload))
                    if invoice is None:
                        continue
                    if invoice.id not in known:
                        missed.append(invoice)
                    # They come newest first, so none after this one reaches further.
                    if any(line.start <= start and not line.is_proration for line in invoice.lines):
                        return missed
        return missed

    async def _record(self, subject_id: str, events: Sequence[Event]) -> None:
        self.changed |= (await subjects.record(self._store, subject_id, events)).changed

    @contextmanager
    def _skipping_unreadable(self, payload: dict[str, Any]) -> Iterator[None]:
        try:
            yield
        except payloads.UnreadablePayload as error:
            self.unreadable += 1
            _logger.warning("Reconciliation skipped %s. %s", quoted(str(payload["id"])), error)
