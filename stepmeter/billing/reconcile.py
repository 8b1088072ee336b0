"""Compares the stored events with Stripe itself, to repair missed webhooks and import subscriptions."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import aclosing, contextmanager
from dataclasses import dataclass

from stepmeter.accounts.store import Store
from stepmeter.billing import intake, long_invoices, payloads, readings, replies, spans
from stepmeter.billing.api import Json, StripeApi, connect, is_other_mode, key_mode
from stepmeter.billing.facts import (
    FINAL,
    LIVE,
    Fact,
    Invoice,
    Pointer,
    StripeEvent,
    SubscriptionState,
    UnpaidInvoice,
    by_object,
    is_of_subscription,
    of_kind,
    read_rows,
)
from stepmeter.billing.history import History
from stepmeter.billing.selling import recovery
from stepmeter.billing.timeline import in_order
from stepmeter.core.isolation import failing_alone
from stepmeter.core.text import quoted
from stepmeter.db import billing

_logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReconcileReport:
    subscriptions: int
    """How many subscriptions were compared."""
    changed_organizations: int
    unresolved_events: int
    """How many events wait for a mapping now, whenever they came."""
    unreadable_objects: int
    """How many objects Stripe returned in an unknown shape. The log names each."""
    rebuilt_payments: int = 0
    """How many overage invoices and top-ups were found in Stripe and not in the database."""
    double_payments: int = 0
    """How many were made twice, and neither refunded nor voided yet. The log and the audit name each."""


async def reconcile(store: Store, on_progress: Callable[[int], None] | None = None) -> ReconcileReport:
    async with connect(store.settings) as stripe:
        work, rebuilt = _Pass(store, stripe), 0
        if is_other_mode(store.settings, key_mode(store.settings)):
            _logger.warning(
                "Nothing was reconciled: STRIPE_API_KEY is not of the mode in `stripe.live_mode`."
            )
        else:
            await work.subscriptions(on_progress or (lambda count: None))
            await work.payments()
            rebuilt = await recovery.rebuild_all(store, stripe)
    work.changed |= (await intake.retry(store)).changed
    unresolved = await store.run(billing.count_unresolved)
    doubles = await recovery.object_to_doubles(store)
    return ReconcileReport(work.compared, len(work.changed), unresolved, work.unreadable, rebuilt, doubles)


class _Pass:
    """One reconciliation, with its counts so far."""

    def __init__(self, store: Store, stripe: StripeApi) -> None:
        self._store, self._stripe = store, stripe
        self.compared = self.unreadable = 0
        self.changed: set[str] = set()

    async def subscriptions(self, on_progress: Callable[[int], None]) -> None:
        asked_at = await replies.clock(self._store)
        async for page, as_of in self._stripe.pages("subscriptions", status="all"):
            rows = await self._store.run(billing.events_of_objects, [each["id"] for each in page])
            earlier = by_object(read_rows(rows))
            for payload in self._of_our_mode(page):
                with self._skipping_unreadable(payload):
                    await self._compare(payload, earlier[payload["id"]], asked_at, as_of)
                self.compared += 1
                on_progress(self.compared)
            asked_at = await replies.clock(self._store)

    async def payments(self) -> None:
        """Applies the missed events about payments, of the 30 days for which Stripe keeps events."""
        async for page, _ in self._stripe.pages("events", types=list(payloads.PAYMENT_EVENTS)):
            known = await self._store.run(billing.kept_among, [each["id"] for each in page])
            for payload in self._of_our_mode(page):
                with self._skipping_unreadable(payload):
                    event = None if payload["id"] in known else payloads.read_event(payload)
                    if event and not isinstance(event.fact, Pointer) and await self._is_followed(event.fact):
                        await self._record(event.fact.object_id, [event])

    def _of_our_mode(self, objects: list[Json]) -> list[Json]:
        return [each for each in objects if not is_other_mode(self._store.settings, each.get("livemode"))]

    async def _is_followed(self, fact: Fact) -> bool:
        """Returns False for an invoice of a subscription that lapsed before Stepmeter heard of it."""
        if not (is_of_subscription(fact) or isinstance(fact, UnpaidInvoice)):
            return True
        return await self._store.run(billing.get_object, fact.object_id) is not None

    async def _compare(
        self, payload: Json, earlier: Sequence[StripeEvent], asked_at: float, as_of: int
    ) -> None:
        snapshots = in_order(earlier)
        last = snapshots[-1][1].terms if snapshots else None
        # One that lapsed before Stepmeter heard of it must not undo a plan that was set by hand since.
        status = payload.get("status")
        if (status not in LIVE and not earlier) or (status in FINAL and last and last.status in FINAL):
            return
        subscription = payloads.read_subscription(await self._stripe.completed("subscription", payload))
        news = []
        if subscription.terms != last or subscription.cancel_at != snapshots[-1][1].cancel_at:
            news.append(replies.as_event(subscription, earlier, asked_at, as_of))
        if subscription.terms.status in LIVE:
            invoices = await self._missed_invoices(subscription, [*earlier, *news])
            news += [replies.as_event(invoice, earlier, asked_at, as_of) for invoice in invoices]
        # Also without news, so that a price that has moved to another plan takes its subscribers along.
        await self._record(subscription.id, news)
        if subscription.terms.status in LIVE:
            with failing_alone(f"find the payments of {quoted(subscription.id)}"):
                if long_invoices.with_months_to_come([*earlier, *news], asked_at):
                    await self._missed_payments(subscription.id, asked_at, as_of)

    async def _missed_payments(self, subscription_id: str, asked_at: float, as_of: int) -> None:
        for invoice in await long_invoices.without_known_payment(self._store, subscription_id, asked_at):
            for fact in await long_invoices.missed_facts(self._stripe, invoice.id):
                event = replies.as_event(fact, [], asked_at, as_of or int(asked_at))
                self.changed |= (await intake.record(self._store, fact.object_id, [event])).changed

    async def _missed_invoices(
        self, subscription: SubscriptionState, events: Sequence[StripeEvent]
    ) -> list[Invoice]:
        """Fetches the paid invoices that bear on the present billing cycle and are not stored yet."""
        history, terms = History(self._store.settings, events), subscription.terms
        item = history.plan_item(terms)
        if item and history.is_paid_plan(item.price):
            items, ends = [item], [span.end for span in spans.bought(history, {})[0]]
        else:
            items = list(terms.items)
            ends = [line.end for _, each in history.invoices for line in each.all_lines]
        is_trial = terms.status == "trialing"
        # A trial can lie over time that was bought, unless the subscription began with it.
        if all(
            each.start <= subscription.created if is_trial else each.end <= max(ends, default=0)
            for each in items
        ):
            return []
        start = min(each.start for each in items)
        stored = of_kind(Invoice, (await self._store.run(readings.whole_object, subscription.id, [])).events)
        known = {invoice.id for _, invoice in stored if not invoice.is_truncated}
        missed = []
        pages = self._stripe.pages("invoices", subscription=subscription.id, status="paid", limit=10)
        async with aclosing(pages):
            async for page, _ in pages:
                for payload in page:
                    invoice = payloads.read_invoice(await self._stripe.completed("invoice", payload))
                    if not isinstance(invoice, Invoice):
                        continue
                    if invoice.id not in known:
                        missed.append(invoice)
                    # They come newest first, so none after one that pays for a cycle in full matters.
                    lines = [line for line in invoice.all_lines if not item or line.price in history.plans]
                    if all(line.effect != "credits" for line in lines) and any(
                        line.effect == "buys"
                        and line.start <= start
                        and not (line.is_proration or history.is_for_a_trial(line))
                        for line in lines
                    ):
                        return missed
        return missed

    async def _record(self, object_id: str, events: Sequence[StripeEvent]) -> None:
        with failing_alone(f"reconcile {quoted(object_id)}"):
            self.changed |= (await intake.record(self._store, object_id, events)).changed

    @contextmanager
    def _skipping_unreadable(self, payload: Json) -> Iterator[None]:
        try:
            yield
        except payloads.UnreadablePayload as error:
            self.unreadable += 1
            _logger.warning("Reconciliation skipped %s. %s", quoted(str(payload["id"])), error)
