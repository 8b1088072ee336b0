"""Liveness, readiness, the checks and their metrics.

All but the metrics are open to anyone, so the reasons go to the log and not into the reply.
"""

import asyncio
import logging
from collections.abc import Awaitable
from dataclasses import dataclass
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from fastapi.responses import PlainTextResponse
from temporalio.api.workflowservice.v1 import DescribeNamespaceRequest
from temporalio.service import RPCError

from stepmeter.core.errors import StepmeterError
from stepmeter.db import schema
from stepmeter.meter import Stepmeter
from stepmeter.reports.health import State, as_metrics, examine
from stepmeter.web.context import Meter, Temporal

_logger = logging.getLogger(__name__)

_TIMEOUT_SECONDS = 5

router = APIRouter(tags=["Health"])
# Like the pages, and unlike the API, the metrics are also open to an operator who has signed in.
metrics_router = APIRouter(include_in_schema=False)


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


@router.get("/checks", responses={503: {"model": dict[str, State]}})
async def check_work(
    request: Request, response: Response, meter: Meter, only: Annotated[list[str] | None, Query()] = None
) -> dict[str, State]:
    """For a monitor: whether events, payments and the sweep are being dealt with. Not for a load balancer."""
    verdicts = await examine(meter._store, request.app.state.temporal.client, only or ())
    for name, verdict in verdicts.items():
        if verdict.state != "ok":
            _logger.warning("The check %s does not pass: %s", name, verdict.detail)
            response.status_code = 503
    return {name: verdict.state for name, verdict in verdicts.items()}


@metrics_router.get("/metrics", response_class=PlainTextResponse)
async def read_metrics(request: Request, meter: Meter) -> Response:
    """The figures behind `/checks`, for Prometheus. They are served whether or not a worker runs."""
    verdicts = await examine(meter._store, request.app.state.temporal.client)
    return PlainTextResponse(as_metrics(verdicts), media_type="text/plain; version=0.0.4")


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
