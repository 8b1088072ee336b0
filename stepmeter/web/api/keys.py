"""Routes for an organization's own API keys. A key goes in through a body and never comes out."""

from typing import Annotated
from urllib.parse import unquote

from fastapi import APIRouter, Depends, HTTPException
from pydantic import Field, SecretStr, StrictInt

from stepmeter.core.errors import InvalidRequest
from stepmeter.core.requests import ProviderType
from stepmeter.core.text import MAX_LABEL_CHARS
from stepmeter.records import Credential
from stepmeter.web.api.body import Body
from stepmeter.web.api.paging import Page, Paging
from stepmeter.web.context import Meter
from stepmeter.web.paths import OrganizationId

router = APIRouter(prefix="/organizations/{organization}/keys", tags=["Keys"])

# Checked here as well as in the service, whose message would quote a key that was put in the wrong field.
Name = Annotated[str, Field(max_length=MAX_LABEL_CHARS, pattern=r"^[^\x00]*$")]


class NewKey(Body):
    key: SecretStr
    model: Name | None = None
    """Makes the key serve this model alone."""
    pool_name: Name | None = None
    """Makes the key one of the provider's pool, under this name."""
    weight: StrictInt = 1
    check: bool = True
    """Whether to try the key with the provider first."""


class Preference(Body):
    provider_type: ProviderType
    """`SYSTEM` for the platform's key, `CUSTOM` for the organization's own."""


async def _provider(meter: Meter, provider: str) -> str:
    provider = unquote(provider).strip().lower()
    if provider not in meter.settings.providers:
        raise InvalidRequest(f"The provider must be one of {', '.join(meter.settings.providers)}.")
    return provider


Provider = Annotated[str, Depends(_provider)]


@router.get("")
async def list_keys(meter: Meter, id: OrganizationId, paging: Paging) -> Page[Credential]:
    """Masked."""
    keys = await meter.credentials(id).list()
    return paging.page_of_all(keys, lambda key: f"{key.provider}\0{key.model or ''}\0{key.pool_name or ''}")


@router.put("/{provider}")
async def set_key(meter: Meter, id: OrganizationId, provider: Provider, body: NewKey) -> Credential:
    """Saves or replaces a key, and makes the organization prefer its own keys for the provider."""
    options = body.model_dump(exclude={"key"})
    return await meter.credentials(id).set_key(provider, body.key.get_secret_value(), **options)


@router.delete("/{provider}", status_code=204)
async def remove_key(
    meter: Meter, id: OrganizationId, provider: str, model: Name | None = None, pool_name: Name | None = None
) -> None:
    """Removing a provider's last key returns the organization to the platform's."""
    # Any provider's name, so that the keys of one that has left the settings can still be removed.
    if not await meter.credentials(id).remove_key(unquote(provider), model=model, pool_name=pool_name):
        raise HTTPException(404, "The organization has no key under this provider, model and pool name.")


@router.put("/{provider}/preference", status_code=204)
async def prefer_key(meter: Meter, id: OrganizationId, provider: Provider, body: Preference) -> None:
    """Switches between the platform's key and the organization's own, which stay saved."""
    await meter.credentials(id).prefer(provider, body.provider_type)
