"""What the plugin's activities and their interceptors share on one worker."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from temporalio import activity
from temporalio.client import Client

from stepmeter.accounts.store import Store
from stepmeter.core import wire
from stepmeter.core.background import every
from stepmeter.core.text import digest, label
from stepmeter.ledger.admission import Guard
from stepmeter.ledger.journal import Journal
from stepmeter.ledger.metrics import Metrics
from stepmeter.ledger.step import Admission, Origin
from stepmeter.providers.gateway import Gateway

current_admission: ContextVar[Admission | None] = ContextVar("stepmeter_admission", default=None)
"""Set by the guard for the interceptor and the activity behind it."""


@dataclass
class WorkerContext:
    """What one worker's activities and interceptors are built from. Each is given only its part."""

    store: Store
    guard: Guard
    journal: Journal
    gateway: Gateway
    client: Client
    metrics: Metrics
    is_searchable: bool = False
    """Whether the namespace is known to have the search attribute. Setting a missing one stalls a run."""

    @property
    def has_external_storage(self) -> bool:
        return self.client.data_converter.external_storage is not None


def step_key(step_id: str) -> str:
    """The run id comes from here, not from the workflow, so a reset run's new calls are new steps."""
    info = activity.info()
    return digest(info.namespace, info.workflow_id, info.workflow_run_id, step_id)


def origin() -> Origin:
    info = activity.info()
    return Origin(
        run_id=info.workflow_run_id or "",
        namespace=label(info.namespace),
        workflow_id=info.workflow_id or "",
        is_local=info.is_local,
        source="workflow",
        source_id=None if info.workflow_type == wire.INVOKE else label(info.workflow_type or ""),
    )


@contextmanager
def heartbeating() -> Iterator[None]:
    timeout = activity.info().heartbeat_timeout
    if timeout is None:
        yield
        return
    with every(min(timeout.total_seconds() / 8, 2), activity.heartbeat):
        yield
