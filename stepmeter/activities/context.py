"""What the plugin's activities and their interceptors share on one worker."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from temporalio import activity
from temporalio.client import Client

from stepmeter.accounts.store import Store
from stepmeter.core import wire
from stepmeter.core.background import every
from stepmeter.core.text import digest, label
from stepmeter.integrations.sdk_meter import SdkMeter
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.step import Origin
from stepmeter.providers.gateway import Gateway


@dataclass
class WorkerContext:
    """What one worker's activities and interceptors are built from."""

    store: Store
    ledger: Ledger
    gateway: Gateway
    sdk: SdkMeter
    client: Client
    is_searchable: bool = False
    """Whether the namespace is known to have the search attribute. Setting a missing one stalls a run."""


def step_key(step_id: str) -> str:
    """The run id comes from here, not from the workflow, so a reset run's new calls are new steps."""
    info = activity.info()
    return digest(info.namespace, info.workflow_id, info.workflow_run_id or info.activity_run_id, step_id)


def key_of(step: wire.Step) -> str:
    return step.get("key") or step_key(step["id"])


def origin() -> Origin:
    info = activity.info()
    return Origin(
        run_id=info.workflow_run_id or info.activity_run_id or "",
        namespace=label(info.namespace),
        workflow_id=info.workflow_id or "",
        is_local=info.is_local,
        source="workflow" if info.workflow_id else "other",
        source_id=None if info.workflow_type in (wire.INVOKE, None) else label(info.workflow_type or ""),
    )


def seconds_allowed(step: wire.Step | None = None) -> float:
    """From the attempt's start until Temporal gives up on it. The worker's clock plays no part."""
    info = activity.info()
    limits = [info.start_to_close_timeout.total_seconds() if info.start_to_close_timeout else math.inf]
    if info.schedule_to_close_timeout:
        ends_at = info.scheduled_time + info.schedule_to_close_timeout
        limits.append((ends_at - info.started_time).total_seconds())
    if step and (deadline := step.get("deadlines", {}).get(info.workflow_run_id or "")):
        limits.append(deadline - info.started_time.timestamp())
    return min(limits)


def margin_seconds(allowed: float) -> float:
    """The end of an attempt's time, which is kept for charging its answer and delivering it."""
    return min(allowed / 10, 2)


@contextmanager
def heartbeating(*details: object) -> Iterator[None]:
    timeout = activity.info().heartbeat_timeout
    if timeout is None:
        yield
        return
    with every(min(timeout.total_seconds() / 8, 2), lambda: activity.heartbeat(*details)):
        yield
