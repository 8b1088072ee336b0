"""What the services share."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from functools import cached_property

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter import checks
from stepmeter.background import Background
from stepmeter.db import organizations, steps
from stepmeter.db.database import Database
from stepmeter.errors import InvalidRequest, OrganizationNotFound
from stepmeter.providers.gateway import Gateway
from stepmeter.services.encryption import Keyring
from stepmeter.settings import Provider, Settings
from stepmeter.text import quoted


class Ledger:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.rules = steps.rules(settings)
        self.may_hold = "strict" in (settings.enforcement, *(p.enforcement for p in settings.plans.values()))
        self.background = Background()
        self.keyring = Keyring(settings.secrets.encryption_keys)
        self.gateway = Gateway()
        self._is_warm = False

    @cached_property
    def database(self) -> Database:
        """Made on first use, so that a client or replayer with the plugin needs no database."""
        return Database(self.settings)

    async def warm_up(self) -> None:
        """Loads the SDKs and the price list, which would hold up the first step's event loop for seconds."""
        if not self._is_warm:
            await asyncio.to_thread(self.gateway.warm_up)
            self._is_warm = True

    async def close(self) -> None:
        await self.background.drain(self.settings.database_timeout_seconds)
        await self.gateway.aclose()
        if "database" in vars(self):
            await self.database.close()

    @asynccontextmanager
    async def organization(
        self, organization_id: str, *, lock: bool = False
    ) -> AsyncIterator[tuple[AsyncConnection, RowMapping]]:
        """A transaction on an organization that exists. Without `lock` it reads one snapshot."""
        checks.organization_id(organization_id)
        async with self.database.transaction(snapshot=not lock) as connection:
            row = await organizations.get(connection, organization_id, lock=lock)
            if row is None:
                raise not_found(organization_id)
            yield connection, row

    def provider(self, name: str) -> Provider:
        if name not in self.settings.providers:
            raise InvalidRequest(
                f"Unknown provider {quoted(name)}. Use one of {', '.join(self.settings.providers)}, "
                "or add it under [providers] in stepmeter.toml."
            )
        return self.settings.providers[name]


def not_found(organization_id: str) -> OrganizationNotFound:
    return OrganizationNotFound(
        f"No organization has the id {quoted(organization_id)}. Check the id, or create it first."
    )
