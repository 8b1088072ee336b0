"""The entry point outside workflows."""

from datetime import timedelta
from functools import partial
from typing import Self

from temporalio.client import Client

from stepmeter.accounts.credentials import Credentials, rotate
from stepmeter.accounts.models import Models
from stepmeter.accounts.organizations import Organizations
from stepmeter.accounts.quota import Quota
from stepmeter.billing import Billing, subjects
from stepmeter.db import audit, schema
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.sweep import sweep
from stepmeter.ledger.usage import UsageRecorder
from stepmeter.records import Discrepancy, Rotation, SweepReport
from stepmeter.reports.usage import UsageReports
from stepmeter.settings import Settings


class UsageLog(UsageRecorder, UsageReports):
    """Hands usage in, and reads it back."""


class Stepmeter:
    """Holds the settings and the connections to PostgreSQL and the providers. Use it on one event loop."""

    def __init__(self, settings: Settings | None = None) -> None:
        """`settings` defaults to `Settings.load()`. Nothing connects until it is needed."""
        self.settings = settings or Settings.load()
        self._store = self._ledger = Ledger(self.settings)
        self._keyring, self._gateway = self._ledger.keyring, self._ledger.gateway
        self.organizations = Organizations(self._store, partial(subjects.apply_kept, self._store))
        self.usage = UsageLog(self._ledger)
        self.billing = Billing(self._ledger)
        self.models = Models(self._ledger)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()

    async def aclose(self) -> None:
        await self._ledger.close()

    def quota(self, organization_id: str) -> Quota:
        return Quota(self._ledger, organization_id)

    def credentials(self, organization_id: str) -> Credentials:
        return Credentials(self._store, self._keyring, self._gateway, organization_id)

    async def migrate(self) -> None:
        """Brings the schema up to date. Several processes may call it at once."""
        await schema.migrate(self._ledger.database)

    async def sweep(self, client: Client) -> SweepReport:
        """One pass of the sweep, now."""
        return await sweep(self._ledger, client)

    async def audit(self) -> list[Discrepancy]:
        """Recounts every counter from the usage rows and the journal. Empty if the books are right."""
        grace = timedelta(seconds=max(10 * self.settings.sweep_interval_seconds, 600))
        async with self._ledger.database.transaction(snapshot=True) as connection:
            return [Discrepancy(*found) for found in await audit.discrepancies(connection, grace)]

    async def rotate_encryption(self) -> Rotation:
        """Encrypts every customer's key with the first of `STEPMETER_ENCRYPTION_KEYS`."""
        return await rotate(self._store, self._keyring)
