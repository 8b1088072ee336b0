"""Routes for the models and an organization's defaults."""

from urllib.parse import unquote

from fastapi import APIRouter

from stepmeter.records import ModelInfo
from stepmeter.web.api.body import Body
from stepmeter.web.api.paging import Page, Paging
from stepmeter.web.context import Meter
from stepmeter.web.paths import OrganizationId

router = APIRouter(tags=["Models"])


class DefaultModel(Body):
    model: str | None
    """As `provider:model`. Null returns to the default in the settings."""


@router.get("/models")
async def list_models(
    meter: Meter, paging: Paging, provider: str | None = None, organization_id: str | None = None
) -> Page[ModelInfo]:
    """With prices and credits. `is_default` follows the organization, if one is given."""
    models = await meter.models.list(provider=provider, organization_id=organization_id)
    return paging.page_of_all(models, lambda model: model.id)


@router.get("/organizations/{organization}/default-models")
async def get_default_models(meter: Meter, id: OrganizationId) -> dict[str, str]:
    """By model type: what the organization's steps use when they name no model."""
    return await meter.models.defaults(id)


@router.put("/organizations/{organization}/default-models/{model_type}", status_code=204)
async def set_default_model(meter: Meter, id: OrganizationId, model_type: str, body: DefaultModel) -> None:
    await meter.models.set_default(id, unquote(model_type), body.model)
