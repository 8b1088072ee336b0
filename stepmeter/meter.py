"""The entry point outside workflows."""

from contextlib import AbstractAsyncContextManager
from datetime import timedelta
from functools import partial
from typing import TYPE_CHECKING, Any, Self, cast

from temporalio.client import Client

from stepmeter.accounts.credentials import Credentials, rotate
from stepmeter.accounts.models import Models
from stepmeter.accounts.organizations import Organizations
from stepmeter.accounts.store import Store
from stepmeter.billing import Billing, intake
from stepmeter.billing.selling.controls import settle_overage
from stepmeter.core.background import Background
from stepmeter.core.checks import Id, Quantity, temporal_client
from stepmeter.core.encryption import Keyring
from stepmeter.core.errors import ConfigurationError
from stepmeter.db import audit, schema
from stepmeter.integrations import clients, spending
from stepmeter.integrations.sdk_meter import SdkMeter
from stepmeter.ledger import keys
from stepmeter.ledger.holds import Holds
from stepmeter.ledger.incidents import Incidents
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.refunds import Refunds
from stepmeter.ledger.sweep import sweep
from stepmeter.ledger.usage import UsageRecorder
from stepmeter.providers.gateway import Gateway
from stepmeter.records import Discrepancy, Rotation, SweepReport
from stepmeter.reports.entries import QuotaWithEntries
from stepmeter.reports.usage import UsageReports
from stepmeter.settings import Settings
from stepmeter.transfer.exporting import Exporter
from stepmeter.transfer.importing import Importer

if TYPE_CHECKING:
    import httpx2


class OrganizationDirectory(Organizations, Importer, Exporter):
    """Creates, lists and deletes organizations, and moves them in and out by file."""


class UsageLog(UsageRecorder, Refunds, UsageReports):
    """Hands usage in, refunds it, and reads it back."""


class Stepmeter:
    """Holds the settings and the connections to PostgreSQL and the providers. Threads can share it."""

    def __init__(self, settings: Settings | None = None) -> None:
        """`settings` defaults to `Settings.load()`. Nothing connects until it is needed."""
        if not isinstance(settings, Settings | None):
            raise ConfigurationError(
                f"`Stepmeter` takes `Settings`, not {type(settings).__name__}. A database URL goes in "
                'STEPMETER_DATABASE_URL, and a settings file in `Stepmeter(Settings.load("stepmeter.toml"))`.'
            )
        self.settings = settings or Settings.load()
        self._store = Store(self.settings)
        self._keyring = Keyring(self.settings.secrets.encryption_keys)
        self._gateway = Gateway()
        self._incidents = Incidents(self.settings)
        self._background = Background()
        self._sdk = SdkMeter(self.settings, self._ledger)
        if self.settings.meter_sdk_calls:
            clients.patch(self._sdk)
        self._holds = Holds(self._store, lambda: self._sdk._ledger)
        self.organizations = OrganizationDirectory(
            self._store, partial(intake.apply_waiting, self._store), partial(settle_overage, self._store)
        )
        self.usage = UsageLog(self._store, lambda: self._sdk._ledger)
        self.billing = Billing(self._store)
        self.models = Models(self._store)

    async def __aenter__(self) -> Self:
        self._store.reopen()
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        clients.unpatch(self._sdk)
        await self._sdk.aclose()
        await self._background.drain(self.settings.database_timeout_seconds)
        await self._incidents.flush()
        await self._gateway.aclose()
        await self._store.close()

    def _ledger(self, client: Client | None = None) -> Ledger:
        return Ledger.open(self._store, self._keyring, self._incidents, self._background, client)

    def http_client(self, **options: Any) -> "httpx2.Client":
        """For an SDK's `http_client`: meters its calls with nothing patched. `options` are httpx2's."""
        return cast("httpx2.Client", clients.metered_client("Client", self._sdk, options))

    def async_http_client(self, **options: Any) -> "httpx2.AsyncClient":
        """The same for `AsyncOpenAI` and `AsyncAnthropic`."""
        return cast("httpx2.AsyncClient", clients.metered_client("AsyncClient", self._sdk, options))

    def spend(
        self,
        organization_id: Id,
        model: str,
        *,
        quantity: Quantity | None = None,
        idempotency_key: Id | None = None,
        user_id: Id | None = None,
        team: Id | None = None,
        source: str | None = None,
        source_id: Id | None = None,
        model_type: str | None = None,
    ) -> AbstractAsyncContextManager[spending.Spending]:
        """Meters an `async with` block: refused before it starts, charged as it ends, free if it raises.

        `model` names what is sold, such as "app:export", and `quantity` multiplies its price. SDK calls in
        the block are part of that price. If `idempotency_key` was charged already, the block still runs, free
        of charge, so check `is_duplicate`.

        Raises:
            QuotaExceeded: The block has not run.
            InvalidRequest: An argument is wrong, or the key was first used for another model or quantity.
        """
        payer = spending.spender(organization_id, user_id, team, source, source_id)
        request = keys.own_request(self.settings, payer, model, model_type, quantity, idempotency_key)
        return spending.spend(self._sdk._ledger, request)

    def quota(self, organization_id: Id) -> QuotaWithEntries:
        return QuotaWithEntries(self._store, organization_id)

    def credentials(self, organization_id: Id) -> Credentials:
        return Credentials(self._store, self._keyring, self._gateway, organization_id)

    async def migrate(self) -> None:
        """Brings the schema up to date. Several processes may call it at once."""
        await schema.migrate(self._store.database)

    async def sweep(self, client: Client) -> SweepReport:
        """One pass of the sweep, now."""
        return await sweep(self._store, temporal_client(client))

    async def audit(self) -> list[Discrepancy]:
        """Recounts every counter from the entries, usage rows and journal. Empty if the books are right."""
        grace = timedelta(seconds=max(10 * self.settings.sweep_interval_seconds, 600))
        async with self._store.database.transaction(snapshot=True) as connection:
            return [Discrepancy(*found) for found in await audit.discrepancies(connection, grace)]

    async def rotate_encryption(self) -> Rotation:
        """Encrypts every customer's key with the first of `STEPMETER_ENCRYPTION_KEYS`."""
        return await rotate(self._store, self._keyring)
