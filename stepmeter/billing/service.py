"""The public methods of `Stepmeter.billing`."""

from collections.abc import Callable

from temporalio.client import Client

from stepmeter.accounts.store import Store
from stepmeter.billing import intake, webhook
from stepmeter.billing.reconcile import ReconcileReport, reconcile
from stepmeter.billing.selling.checkout import Pages
from stepmeter.billing.selling.choices import Choices
from stepmeter.billing.selling.controls import CollectionControls
from stepmeter.billing.selling.going_live import GoLiveReport, go_live
from stepmeter.billing.unresolved import UnresolvedEvents
from stepmeter.billing.webhook import WebhookReply
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest


class Billing(Pages, Choices, CollectionControls, UnresolvedEvents):
    def __init__(self, store: Store) -> None:
        self._store = store

    async def handle_webhook(self, client: Client, body: bytes, signature: str | None) -> WebhookReply:
        """Takes a request's raw body and `Stripe-Signature` header. It needs Temporal, not the database."""
        if not isinstance(body, bytes | bytearray):
            raise InvalidRequest(f"`body` must be the request's raw bytes, not {type(body).__name__}.")
        if signature is not None:
            checks.string("`signature`", signature)

        async def get_client() -> Client:
            return checks.temporal_client(client)

        return await webhook.handle(self._store, get_client, bytes(body), signature)

    async def go_live(self, *, dry_run: bool = False) -> GoLiveReport:
        """Removes the customers, subscriptions and purchases that Stripe's test mode left. Needs a live key.

        With `dry_run`, it only reports them.
        """
        if not isinstance(dry_run, bool):
            raise InvalidRequest("`dry_run` must be True or False.")
        return await go_live(self._store, dry_run)

    async def retry(self) -> int:
        """Applies the kept events whose mapping now exists, and returns how many. Workers do it too."""
        return (await intake.retry(self._store)).resolved

    async def reconcile(self, *, on_progress: Callable[[int], None] | None = None) -> ReconcileReport:
        """Repairs missed webhooks and imports existing subscriptions. Needs `STRIPE_API_KEY`.

        `on_progress` is called with the number of subscriptions compared so far.
        """
        return await reconcile(self._store, on_progress)
