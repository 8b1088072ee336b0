"""The Temporal plugins, and the stand-alone worker."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from functools import partial

from temporalio.client import Client, ClientConfig
from temporalio.converter import DataConverter
from temporalio.plugin import SimplePlugin
from temporalio.service import RPCError, RPCStatusCode
from temporalio.worker import ReplayerConfig, Worker, WorkerConfig, WorkflowRunner
from temporalio.worker.workflow_sandbox import SandboxedWorkflowRunner

from stepmeter.accounts.presence import confirm, present
from stepmeter.activities import own_work
from stepmeter.activities.context import WorkerContext
from stepmeter.activities.rounds import make_rounds
from stepmeter.activities.schedules import keep_schedules
from stepmeter.core import checks, wire
from stepmeter.core.errors import ConfigurationError, DatabaseUnavailable, StepmeterError
from stepmeter.core.metered import check_reached, note_served
from stepmeter.db import plan_edits, schema
from stepmeter.interceptors import leaving
from stepmeter.interceptors.attribution import AttributionInterceptor
from stepmeter.interceptors.metering import Metering
from stepmeter.interceptors.run import LocalSlots
from stepmeter.ledger import alerts
from stepmeter.ledger.waiting import wake_waiters
from stepmeter.meter import Stepmeter

_logger = logging.getLogger(__name__)

DRAIN_TIMEOUT = timedelta(seconds=100)


class StepmeterPlugin(SimplePlugin):
    """Meters the workers made from a client: `Client.connect(address, plugins=[StepmeterPlugin(meter)])`.

    While any of them runs, it also serves Stepmeter's own task queue, unless `embedded_worker` is off.
    """

    def __init__(self, meter: Stepmeter) -> None:
        if not isinstance(meter, Stepmeter):
            raise ConfigurationError("The plugin takes a `Stepmeter`, as in `StepmeterPlugin(Stepmeter())`.")
        super().__init__(
            "stepmeter", interceptors=[AttributionInterceptor()], workflow_runner=_passing_through
        )
        self._meter = meter
        self._stepmeter_task_queue = meter.settings.task_queue
        self._stepmeter_confirm = partial(confirm, meter._store)
        self._stepmeter_served: list[tuple[str, str]] = []
        """The namespace and name of Stepmeter's task queue, once for each worker that sees to it."""
        self._embedded: dict[tuple[str, str], _Embedded] = {}

    def configure_client(self, config: ClientConfig) -> ClientConfig:
        config = super().configure_client(config)
        # Built when it is first needed, by which time the plugins after this one have had their say.
        self._meter._sdk.connect(lambda: _without_plugins(config))
        return config

    def configure_worker(self, config: WorkerConfig) -> WorkerConfig:
        if any(isinstance(each, Metering) for each in config.get("interceptors") or ()):
            raise ConfigurationError(
                "This worker has StepmeterPlugin twice. A worker takes its client's plugins, so leave the "
                "plugin in `Client.connect` and take it out of `Worker(plugins=...)`."
            )
        config = super().configure_worker(config)
        for each in config.get("activities") or ():
            check_reached(each)
        client, meter = config["client"], self._meter
        meter._sdk.connect(lambda: client)
        context = WorkerContext(meter._store, meter._ledger(client), meter._gateway, meter._sdk, client)
        activities = [*(config.get("activities") or ()), *own_work.step_activities(context)]
        if config["task_queue"] == self._meter.settings.task_queue:
            activities += own_work.own_activities(context)
            config["workflows"] = [*(config.get("workflows") or ()), *own_work.WORKFLOWS]
        config["activities"] = activities
        # Innermost, so that the user's interceptors wrap whole steps and cannot come between call and charge.
        has_storage = client.data_converter.external_storage is not None
        metering = Metering(has_storage, LocalSlots.of(config), context)
        config["interceptors"] = [*(config.get("interceptors") or ()), metering]
        return config

    def configure_replayer(self, config: ReplayerConfig) -> ReplayerConfig:
        config = super().configure_replayer(config)
        config["workflows"] = [*(config.get("workflows") or ()), *own_work.WORKFLOWS]
        metering = Metering(config["data_converter"].external_storage is not None, LocalSlots(1))
        config["interceptors"] = [*(config.get("interceptors") or ()), metering]
        return config

    async def run_worker(self, worker: Worker, next: Callable[[Worker], Awaitable[None]]) -> None:
        config = worker.config(active_config=True)  # Later plugins may have added activities.
        for served in config["activities"]:
            note_served(served)
        interceptors = config["interceptors"]
        [context] = [each.context for each in interceptors if isinstance(each, Metering) and each.context]
        store, is_own = context.store, worker.task_queue == self._meter.settings.task_queue
        async with AsyncExitStack() as stack:
            if is_own or self._meter.settings.embedded_worker:
                self._stepmeter_served.append(place := (worker.client.namespace, self._stepmeter_task_queue))
                stack.callback(self._stepmeter_served.remove, place)
            try:
                await _prepare(context)
                await stack.enter_async_context(present(store, worker.client, polls_own_queue=is_own))
                # New rollover terms count only once they are stored, so the first steps give that a moment.
                edits = plan_edits.follow(store.database, store.rules)
                await asyncio.wait([await stack.enter_async_context(_running(edits))], timeout=1)
                if is_own:
                    await stack.enter_async_context(_running(keep_schedules(store, worker.client)))
                    await stack.enter_async_context(_running(make_rounds(store, worker.client)))
                if is_own or not self._meter.settings.embedded_worker:
                    await stack.enter_async_context(_running(wake_waiters(store, worker.client)))
                    await stack.enter_async_context(_running(context.ledger.guard.line.make_rounds()))
                else:
                    await stack.enter_async_context(self._serving_own_queue(worker.client))
            except BaseException as error:
                if isinstance(error, StepmeterError):
                    # Under `async with Worker`, whoever started the worker may no longer be listening.
                    _logger.error("The worker cannot start. %s", error)
                # `shutdown()`, which `async with Worker` calls, waits for ever on a worker that never ran.
                stopped = asyncio.create_task(worker.shutdown())
                await asyncio.sleep(0)
                await next(worker)
                await stopped
                raise
            await next(worker)

    @asynccontextmanager
    async def _serving_own_queue(self, client: Client) -> AsyncIterator[None]:
        key = (client.service_client.config.target_host, client.namespace)
        if key not in self._embedded:
            self._embedded[key] = _Embedded(own_worker(client, self._meter, self))
        embedded = self._embedded[key]
        embedded.users += 1
        try:
            yield
        finally:
            embedded.users -= 1
            if not embedded.users:
                del self._embedded[key]
                await embedded.stop()


class LeavingPlugin(SimplePlugin):
    """Takes the place of `StepmeterPlugin` when you stop using Stepmeter. It needs no settings or database.

    Runs that began before `left_at` go on and replay, and their `@metered` activities are not charged. Later
    runs get nothing of Stepmeter's, so you can remove this plugin once the earlier ones have ended.
    `left_at` must not be before the last worker with `StepmeterPlugin` stopped, and must never change.
    """

    def __init__(self, left_at: datetime) -> None:
        super().__init__(
            "stepmeter",
            interceptors=[AttributionInterceptor()],
            activities=leaving.ACTIVITIES,
            workflow_runner=_passing_through,
        )
        self._left_at = checks.moment("left_at", left_at)

    def configure_worker(self, config: WorkerConfig) -> WorkerConfig:
        config, client = super().configure_worker(config), config["client"]
        last = self._interceptor(client.data_converter, client)
        config["interceptors"] = [*(config.get("interceptors") or ()), last]
        return config

    def configure_replayer(self, config: ReplayerConfig) -> ReplayerConfig:
        config = super().configure_replayer(config)
        last = self._interceptor(config["data_converter"], None)
        config["interceptors"] = [*(config.get("interceptors") or ()), last]
        return config

    def _interceptor(self, converter: DataConverter, client: Client | None) -> leaving.Leaving:
        has_storage = converter.external_storage is not None
        return leaving.Leaving(has_storage, LocalSlots(1), left_at=self._left_at, client=client)


def own_worker(client: Client, meter: Stepmeter, plugin: StepmeterPlugin | None = None) -> Worker:
    """A worker for Stepmeter's own task queue. It lets the calls in flight finish when it is shut down."""
    return Worker(
        # Other plugins have set this process up once, for the user's workers.
        _without_plugins(client.config(active_config=True)),
        task_queue=meter.settings.task_queue,
        plugins=[plugin or StepmeterPlugin(meter)],
        graceful_shutdown_timeout=DRAIN_TIMEOUT,
    )


def _without_plugins(config: ClientConfig) -> Client:
    """On the same connection, with the converter and interceptors that the plugins have given it."""
    config = config.copy()
    config["plugins"] = []
    return Client(**config)


class _Embedded:
    def __init__(self, worker: Worker) -> None:
        self.users = 0
        self._worker = worker
        self._running = asyncio.create_task(worker.run())
        self._running.add_done_callback(partial(_report, "The worker for Stepmeter's own task queue"))

    async def stop(self) -> None:
        await self._worker.shutdown()
        await asyncio.wait([self._running])


@asynccontextmanager
async def _running(work: Coroutine[None, None, None]) -> AsyncIterator[asyncio.Task[None]]:
    task = asyncio.create_task(work)
    task.add_done_callback(partial(_report, "Part of the worker's upkeep"))
    try:
        yield task
    finally:
        task.cancel()
        await asyncio.wait([task])


def _report(what: str, task: asyncio.Task[None]) -> None:
    if not task.cancelled() and (error := task.exception()):
        _logger.error("%s has failed", what, exc_info=error)


def _passing_through(runner: WorkflowRunner | None) -> WorkflowRunner:
    runner = runner or SandboxedWorkflowRunner()
    if not isinstance(runner, SandboxedWorkflowRunner):
        return runner
    # Pydantic imports the other two when it first builds a model's schema, which may be mid-run.
    modules = ("stepmeter", "pydantic_core", "annotated_types")
    return replace(runner, restrictions=runner.restrictions.with_passthrough_modules(*modules))


async def _prepare(context: WorkerContext) -> None:
    """Raises what would otherwise fail every step."""
    store, settings = context.store, context.store.settings
    if settings.tracking:
        context.ledger.journal.keyring.require()
    if settings.alerts.webhook_url:
        alerts.signing_key(settings)
    try:
        await store.outage.promptly(schema.check(store.database))
    except DatabaseUnavailable as error:
        # The worker's other workflows should not wait for our database.
        _logger.warning("Starting without checking the schema. %s", error)
    await context.gateway.ready()
    if settings.search_attributes:
        context.is_searchable = await _has_search_attribute(context.client)


async def _has_search_attribute(client: Client) -> bool:
    try:
        await client.count_workflows(f'{wire.SEARCH_ATTRIBUTE}=""', rpc_timeout=timedelta(seconds=10))
    except RPCError as error:
        name = wire.SEARCH_ATTRIBUTE
        remedy = (
            f"Run `temporal operator search-attribute create --name {name} --type Keyword`, or on Temporal "
            f"Cloud `tcld namespace search-attributes add --search-attribute {name}=Keyword`, and restart."
        )
        hint = remedy if error.status == RPCStatusCode.INVALID_ARGUMENT else error
        _logger.warning("Runs will not be searchable by organization. %s", hint)
        return False
    return True
