"""What the plugin's activities and their interceptors share on one worker."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from temporalio import activity
from temporalio.client import Client

from stepmeter.core.text import digest
from stepmeter.core.wire import Step
from stepmeter.ledger.admission import Attempt
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.metrics import Metrics

current_attempt: ContextVar[Attempt | None] = ContextVar("stepmeter_attempt", default=None)
"""Set by the guard for the interceptor and the activity behind it."""


@dataclass
class WorkerContext:
    ledger: Ledger
    client: Client
    metrics: Metrics
    has_external_storage: bool
    is_searchable: bool = False
    """Whether the namespace is known to have the search attribute. Setting a missing one stalls a run."""

    @property
    def store(self) -> Ledger:
        return self.ledger


def step_key(step: Step) -> str:
    """The run id comes from here, not from the workflow, so a reset run's new calls are new steps."""
    info = activity.info()
    return digest(info.namespace, info.workflow_id, info.workflow_run_id, step["id"])


@contextmanager
def every(seconds: float, action: Callable[[], object]) -> Iterator[None]:
    """Repeats `action` while the block runs. A short block costs one timer that never fires."""
    loop = asyncio.get_running_loop()
    timer: asyncio.TimerHandle

    def tick() -> None:
        nonlocal timer
        timer = loop.call_later(seconds, tick)
        action()

    timer = loop.call_later(seconds, tick)
    try:
        yield
    finally:
        timer.cancel()


@contextmanager
def heartbeating() -> Iterator[None]:
    timeout = activity.info().heartbeat_timeout
    if timeout is None:
        yield
        return
    with every(min(timeout.total_seconds() / 8, 2), activity.heartbeat):
        yield
