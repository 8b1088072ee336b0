"""The HTTP API."""

from fastapi import APIRouter, Depends
from fastapi.security import HTTPBearer

from stepmeter.web.api import billing, books, grants, keys, models, organizations, quota, spending, usage
from stepmeter.web.failures import Failure

# The gate checks the token. This declares it, for the OpenAPI page and for generated clients.
_TOKEN = HTTPBearer(scheme_name="token", description="The value of STEPMETER_API_TOKEN.", auto_error=False)

router = APIRouter(
    prefix="/api/v1",
    dependencies=[Depends(_TOKEN)],
    responses={"default": {"model": Failure, "description": "What went wrong, and what to do."}},
)
for _area in (organizations, quota, spending, usage, books, billing, grants, keys, models):
    router.include_router(_area.router)
router.include_router(billing.collection_router)
