"""`Stepmeter.billing`."""

from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime

from temporalio.client import Client

from stepmeter.accounts.presence import confirm
from stepmeter.accounts.store import Store
from stepmeter.billing import subjects, webhook
from stepmeter.billing.reconcile import ReconcileReport, reconcile
from stepmeter.billing.selling import checkout, choices
from stepmeter.billing.webhook import WebhookReply
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.db import billing
from stepmeter.records import OverageStatus, Payment, TopUp, TopUpOffer, from_row


@dataclass(frozen=True)
class UnresolvedEvent:
    """A Stripe event that is kept until its customer, price or pack is known."""

    id: int
    event_id: str
    type: str
    stripe_customer_id: str | None
    reason: str
    """What is missing, and what to do."""
    received_at: datetime


class Billing:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def handle_webhook(self, client: Client, body: bytes, signature: str | None) -> WebhookReply:
        """Takes a request's raw body and `Stripe-Signature` header. It needs Temporal, not the database."""
        if not isinstance(body, bytes | bytearray):
            raise InvalidRequest(f"`body` must be the request's raw bytes, not {type(body).__name__}.")

        async def get_client() -> Client:
            await confirm(self._store, client)
            return client

        return await webhook.handle(self._store.settings, get_client, bytes(body), signature)

    async def unresolved(self, *, before: int | None = None, limit: int = 100) -> list[UnresolvedEvent]:
        """One page of events that wait for a mapping, newest first. For the next, pass the last id."""
        before = None if before is None else checks.row_id("before", before)
        async with self._store.database.transaction() as connection:
            rows = await billing.unresolved(connection, before, checks.page_size(limit))
        return [
            from_row(UnresolvedEvent, row, stripe_customer_id=row["customer_id"], reason=row["problem"])
            for row in rows
        ]

    async def dismiss(self, event_id: str, *, reason: str) -> None:
        """Takes an event that needs no mapping, such as another product's, off the unresolved list."""
        await subjects.dismiss(self._store, event_id, reason)

    async def retry(self) -> int:
        """Applies the kept events whose mapping now exists, and returns how many. A schedule does it too."""
        return (await subjects.retry(self._store)).resolved

    async def reconcile(self, *, on_progress: Callable[[int], None] | None = None) -> ReconcileReport:
        """Repairs missed webhooks and imports existing subscriptions. Needs `STRIPE_API_KEY`.

        `on_progress` is called with the number of subscriptions compared so far.
        """
        return await reconcile(self._store, on_progress)

    async def checkout(
        self,
        organization_id: checks.Id,
        *,
        plan: str | None = None,
        pack: str | None = None,
        price: str | None = None,
        seats: int | None = None,
        save_card: bool = False,
        success_url: str,
        cancel_url: str | None = None,
    ) -> str:
        """The URL of a Stripe page that sells a plan or a pack. A subscriber's plan is in the portal.

        `price` is one of the plan's, by default the first. `save_card`, with a pack or alone, keeps the card
        for automatic top-ups.
        """
        order = checkout.Order(plan, pack, price, seats, save_card, success_url, cancel_url)
        return await checkout.checkout(self._store, organization_id, order)

    async def portal(self, organization_id: checks.Id, *, return_url: str) -> str:
        """The URL of Stripe's customer portal. It soon expires, so ask for one at each click."""
        return await checkout.portal(self._store, organization_id, return_url)

    async def overage(self, organization_id: checks.Id) -> OverageStatus:
        return await choices.overage(self._store, organization_id)

    async def set_overage_limit(self, organization_id: checks.Id, limit: int | None) -> OverageStatus:
        """Lowers the plan's limit for one organization. 0 switches overage off; None restores it."""
        await choices.set_overage_limit(self._store, organization_id, limit)
        return await self.overage(organization_id)

    async def top_up(self, organization_id: checks.Id) -> TopUp | None:
        return await choices.top_up(self._store, organization_id)

    async def top_up_offer(self, organization_id: checks.Id, pack: str) -> TopUpOffer:
        """The price and the card, to show before an organization agrees."""
        return await choices.top_up_offer(self._store, organization_id, pack)

    async def set_top_up(
        self, organization_id: checks.Id, *, pack: str, threshold: int, monthly_cap: int
    ) -> TopUp:
        """Records that an organization agrees to buy a pack on its newest saved card, at today's price.

        It does so whenever fewer than `threshold` credits are left, at most `monthly_cap` times a month.
        """
        return await choices.set_top_up(self._store, organization_id, pack, threshold, monthly_cap)

    async def stop_top_up(self, organization_id: checks.Id) -> None:
        await choices.stop_top_up(self._store, organization_id)

    async def payments(
        self, organization_id: checks.Id, *, before: int | None = None, limit: int = 100
    ) -> list[Payment]:
        """One page of overage invoices and top-ups, newest first. For the next, pass the last id."""
        return await choices.history(self._store, organization_id, before, limit)
