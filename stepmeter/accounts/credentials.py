"""One organization's own API keys."""

import logging

from sqlalchemy import RowMapping
from sqlalchemy.exc import DBAPIError

from stepmeter.accounts.store import Store
from stepmeter.core import checks
from stepmeter.core.encryption import Keyring
from stepmeter.core.errors import DatabaseUnavailable, InvalidRequest
from stepmeter.core.requests import CredentialSource, ProviderType
from stepmeter.core.text import quoted, shorten
from stepmeter.db import credentials, organizations
from stepmeter.providers.gateway import Gateway
from stepmeter.providers.keys import checked_key
from stepmeter.providers.target import Target
from stepmeter.records import Credential, Rotation, from_row

_logger = logging.getLogger(__name__)

MAX_KEYS = 200

_CHECK_TIMEOUT_SECONDS = 20
_ROTATION_BATCH = 500


def open_key(keyring: Keyring, sealed: bytes, organization_id: str, provider: str) -> str | None:
    """None if none of the encryption keys opens it."""
    key = keyring.open(sealed, "credential", organization_id, provider)
    return None if key is None else key.decode()


def _seal_key(keyring: Keyring, key: str, organization_id: str, provider: str) -> bytes:
    return keyring.seal(key.encode(), "credential", organization_id, provider)


class Credentials:
    def __init__(self, store: Store, keyring: Keyring, gateway: Gateway, organization_id: checks.Id) -> None:
        self._store, self._keyring, self._gateway = store, keyring, gateway
        self._id = checks.organization_id(organization_id)

    async def set_key(
        self,
        provider: str,
        key: str,
        *,
        model: str | None = None,
        pool_name: str | None = None,
        weight: int = 1,
        check: bool = True,
    ) -> Credential:
        """Saves a key and makes the organization prefer its own keys for the provider.

        With `model` the key serves that model alone. With `pool_name` it joins the provider's pool under that
        name and takes calls in proportion to `weight`. A key under the same model and name is replaced.
        Unless `check` is false the provider is asked first, and its refusal is raised as a `ProviderError`.
        """
        slot = self._slot(provider, model, pool_name)
        provider = _folded(provider)
        if provider not in self._store.settings.providers:
            # Not named in the error: it may be the key, passed in the wrong place.
            raise InvalidRequest(f"`provider` must be one of {', '.join(self._store.settings.providers)}.")
        config, key = self._store.settings.provider(provider), checked_key(key)
        checks.whole_number("weight", weight, 1, 1_000_000)
        sealed = _seal_key(self._keyring, key, self._id, provider)
        if check:
            await self.list()  # No key leaves for an organization that does not exist.
            target = Target(provider, config, slot["model"] or "", "CUSTOM", key, _CHECK_TIMEOUT_SECONDS)
            await self._gateway.ready()
            if not await self._gateway.check_key(target):
                _logger.warning(
                    "Provider %s offers no way to check a key, so it is saved unchecked.", provider
                )
        async with self._store.organization(self._id, lock=True) as (connection, _):
            await credentials.save(connection, slot, sealed, weight)
            await credentials.prefer(connection, self._id, provider, "CUSTOM")
            rows = await credentials.of_organization(connection, self._id)
            if len(rows) > MAX_KEYS:
                raise InvalidRequest(f"An organization can have {MAX_KEYS} keys. Remove one first.")
        return next(self._record(row) for row in rows if row["sealed_key"] == sealed)

    async def remove_key(
        self, provider: str, *, model: str | None = None, pool_name: str | None = None
    ) -> bool:
        """False if there was no such key. Removing a provider's last key returns it to the platform's."""
        slot = self._slot(provider, model, pool_name)
        async with self._store.organization(self._id, lock=True) as (connection, _):
            removed = await credentials.remove(connection, slot)
            rows = await credentials.of_organization(connection, self._id)
            if removed and all(row["provider"] != slot["provider"] for row in rows):
                await credentials.prefer(connection, self._id, _folded(provider), "SYSTEM")
        return removed

    async def prefer(self, provider: str, provider_type: ProviderType) -> None:
        """Switches between the platform's key and the organization's own, which stay saved."""
        provider = _folded(provider)
        self._store.settings.provider(provider)
        if provider_type not in ("SYSTEM", "CUSTOM"):
            raise InvalidRequest('The preference is "SYSTEM" (the platform\'s key) or "CUSTOM".')
        async with self._store.organization(self._id, lock=True) as (connection, _):
            rows = await credentials.of_organization(connection, self._id)
            if provider_type == "CUSTOM" and all(row["provider"] != provider for row in rows):
                raise InvalidRequest(
                    f"The organization {quoted(self._id)} has no key for {quoted(provider)}. Save one first."
                )
            await credentials.prefer(connection, self._id, provider, provider_type)

    async def list(self) -> list[Credential]:
        """The saved keys, masked."""
        async with self._store.organization(self._id) as (connection, _):
            return [self._record(row) for row in await credentials.of_organization(connection, self._id)]

    def _slot(self, provider: str, model: str | None, pool_name: str | None) -> dict[str, str | None]:
        provider = _folded(provider)
        if model is not None:
            model = checks.identifier("`model`", model).strip()
            if model.lower().startswith(f"{provider}:"):
                model = checks.identifier("`model`", model[len(provider) + 1 :])
        if pool_name is not None:
            pool_name = checks.identifier("`pool_name`", pool_name).strip()
        return {"organization_id": self._id, "provider": provider, "model": model, "pool_name": pool_name}

    def _record(self, row: RowMapping) -> Credential:
        key = open_key(self._keyring, row["sealed_key"], self._id, row["provider"])
        source: CredentialSource = "MODEL_SPECIFIC" if row["model"] else "CUSTOM"
        resting = row["resting_until"] is not None and row["resting_until"] > row["now"]
        return from_row(
            Credential,
            row,
            masked_key="(unreadable)" if key is None else "****" + (key[-4:] if len(key) >= 20 else ""),
            credential_source="LOAD_BALANCED" if row["pool_name"] else source,
            preferred=row["provider_type"] == "CUSTOM",
            resting_until=row["resting_until"] if resting else None,
        )


def _folded(provider: str) -> str:
    if not isinstance(provider, str) or not (
        0 < len(provider.strip()) < 64 and provider.strip().isprintable()
    ):
        raise InvalidRequest('`provider` must be a provider\'s name, such as "openai".')
    return provider.strip().lower()


async def rotate(store: Store, keyring: Keyring, *, dry_run: bool = False) -> Rotation:
    """A dry run only counts. A key that cannot be stored fails the rotation once the others are done."""
    keyring.require()
    rotated, unreadable, after = 0, 0, 0
    failed: set[str] = set()
    while True:
        rows = await store.run(credentials.page, after, _ROTATION_BATCH)
        for row in rows:
            owner = (row["organization_id"], row["provider"])
            key = open_key(keyring, row["sealed_key"], *owner)
            if key is None:
                unreadable += 1
            elif not (keyring.is_current(row["sealed_key"]) or owner[0] in failed):
                try:
                    if not dry_run:
                        await store.run(credentials.reseal, row, _seal_key(keyring, key, *owner))
                    rotated += 1
                except (DatabaseUnavailable, DBAPIError):
                    await store.run(organizations.now)  # This raises if the whole database is away.
                    failed.add(owner[0])
        if len(rows) < _ROTATION_BATCH:
            break
        after = rows[-1]["id"]
    if failed:
        raise DatabaseUnavailable(
            f"The keys of {shorten(', '.join(map(quoted, sorted(failed))), 300)} are locked, or PostgreSQL "
            "rejects their change. All others are done. Keep the old encryption key, and rotate again.",
            retryable=True,
        )
    return Rotation(rotated_keys=rotated, unreadable_keys=unreadable)
