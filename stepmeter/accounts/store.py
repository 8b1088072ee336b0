"""The database, with the settings by which its books are read."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from functools import partial
from typing import Concatenate, ParamSpec, TypeVar

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.core import checks
from stepmeter.core.errors import OrganizationNotFound
from stepmeter.core.forks import PerProcess
from stepmeter.core.text import quoted
from stepmeter.db import organizations
from stepmeter.db.database import Database
from stepmeter.db.outage import Outage
from stepmeter.db.rules import rules
from stepmeter.settings import Settings
from stepmeter.settings.enforcement import allows_outages

P = ParamSpec("P")
T = TypeVar("T")


class Store:
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.rules = rules(settings)
        self._database = database = PerProcess(lambda: Database(settings))
        self._outage = PerProcess(lambda: Outage(database.get(), is_allowed=allows_outages(settings)))

    @property
    def database(self) -> Database:
        """Made on first use, so that a client or replayer with the plugin needs no database.

        A forked process gets its own, or it would read the replies to its parent's statements.
        """
        return self._database.get()

    @property
    def outage(self) -> Outage:
        """What this process knows about whether the database is down."""
        return self._outage.get()

    def reopen(self) -> None:
        if self._database.is_made():
            self.database.reopen()

    async def close(self) -> None:
        if self._database.is_made():
            self.outage.close()
            await self.database.close()

    async def run(
        self,
        statement: Callable[Concatenate[AsyncConnection, P], Awaitable[T]],
        *args: P.args,
        **kwargs: P.kwargs,
    ) -> T:
        """Runs one function of `db` in a transaction of its own, and again if it meets a lock."""
        async with self.database.opened_by(lambda each: statement(each, *args, **kwargs)) as (_, result):
            return result

    @asynccontextmanager
    async def organization(
        self,
        organization_id: checks.Id,
        *,
        lock: bool = False,
        is_long: bool = False,
        patience_seconds: float | None = None,
    ) -> AsyncIterator[tuple[AsyncConnection, RowMapping]]:
        """A transaction on an organization that exists. Without `lock` it reads one snapshot."""
        id = checks.organization_id(organization_id)
        get = partial(organizations.get, organization_id=id, lock=lock)
        if lock:
            opened = self.database.opened_by(get, turn=id, is_long=is_long, patience_seconds=patience_seconds)
        else:
            opened = self.database.opened_by(get, snapshot=True)
        async with opened as (connection, row):
            if row is None:
                raise not_found(id)
            yield connection, row


def not_found(organization_id: str) -> OrganizationNotFound:
    return OrganizationNotFound(
        f"No organization has the id {quoted(organization_id)}. Check the id, or create it first."
    )
