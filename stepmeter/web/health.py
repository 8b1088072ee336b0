"""Liveness and readiness. They are open to all, so the reasons go to the log and not into the reply."""

import asyncio
import logging
from collections.abc import Awaitable
from dataclasses import dataclass
from typing import Literal

from fastapi import APIRouter, Request, Response
from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest
from temporalio.service import RPCError

from stepmeter.core.errors import StepmeterError
from stepmeter.db import schema
from stepmeter.meter import Stepmeter
from stepmeter.web.context import Meter, Temporal

_logger = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 5

router = APIRouter(tags=["Health"])

State = Literal["ok", "failed", "unknown"]


@dataclass(frozen=True)
class Readiness:
    database: State
    schema: State
    temporal: State


@router.get("/healthz")
async def check_liveness() -> dict[str, str]:
    """Answers as long as the process does."""
    return {"status": "ok"}


@router.get("/readyz", responses={503: {"model": Readiness}})
async def check_readiness(request: Request, response: Response, meter: Meter) -> Readiness:
    """Checks the database, its schema and Temporal."""
    storage, temporal = await asyncio.gather(
        _storage(meter), _state("Temporal", _ask_temporal(request.app.state.temporal))
    )
    if {*storage, temporal} != {"ok"}:
        response.status_code = 503
    return Readiness(*storage, temporal)


async def _storage(meter: Stepmeter) -> tuple[State, State]:
    if await _state("The database", schema.current_revision(meter._store.database)) != "ok":
        return "failed", "unknown"
    return "ok", await _state("The schema", schema.check(meter._store.database))


async def _ask_temporal(temporal: Temporal) -> None:
    client = await temporal.client()
    await client.workflow_service.describe_namespace(DescribeNamespaceRequest(namespace=client.namespace))


async def _state(name: str, check: Awaitable[object]) -> State:
    try:
        await asyncio.wait_for(check, _TIMEOUT_SECONDS)
    # A lazy client that cannot connect raises RuntimeError.
    except (StepmeterError, RPCError, RuntimeError, TimeoutError) as error:
        _logger.warning("%s is not ready: %s", name, str(error) or f"no reply in {_TIMEOUT_SECONDS} seconds")
        return "failed"
    return "ok"
