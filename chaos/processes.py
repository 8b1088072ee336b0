"""Workers in processes of their own, which cannot outlive the process that started them."""

import asyncio
import logging
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from dataclasses import dataclass
from datetime import timedelta
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

from temporalio.client import Client
from temporalio.worker import Worker

from stepmeter import Settings, Stepmeter, StepmeterPlugin

DRAIN = timedelta(seconds=30)

# The SDKs take seconds to import. Forked from a process that has them, a worker is back in a moment.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["stepmeter.worker", "stepmeter.providers.pool", "stepmeter.providers.prices"])


@dataclass(frozen=True)
class Recipe:
    address: str
    task_queue: str
    settings: Settings
    application: Callable[[Settings], dict[str, Any]]
    """A module-level function that returns the `Worker`'s workflows and other options."""
    log: Path


class WorkerProcess:
    def __init__(self, recipe: Recipe) -> None:
        self._ready, theirs = _FORKS.Pipe(duplex=False)
        self._process = _FORKS.Process(target=_main, args=(recipe, theirs), daemon=True)
        self._process.start()
        self._log = recipe.log
        theirs.close()

    async def ready(self) -> None:
        """Returns once the worker polls."""
        while not self._ready.poll():
            await asyncio.sleep(0.02)
        try:
            self._ready.recv()
        except EOFError:
            raise RuntimeError(f"A worker did not start:\n{self._log.read_text()[-3000:]}") from None

    def kill(self) -> None:
        self._process.kill()
        self._process.join()
        self._ready.close()

    async def drain(self) -> int | None:
        """Sends SIGTERM. Returns the exit code, or None if the worker had to be killed."""
        self._process.terminate()
        try:
            async with asyncio.timeout(3 * DRAIN.total_seconds()):
                while self._process.exitcode is None:
                    await asyncio.sleep(0.02)
            return self._process.exitcode
        except TimeoutError:
            return None
        finally:
            self.kill()


def _main(recipe: Recipe, ready: Connection) -> None:
    with recipe.log.open("a") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    logging.basicConfig(format="%(asctime)s %(process)d %(name)s %(message)s")
    logging.getLogger("temporalio.worker").setLevel(logging.INFO)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    asyncio.run(_serve(recipe, ready))


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


async def _serve(recipe: Recipe, ready: Connection) -> None:
    stopping = asyncio.Event()
    asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
    async with Stepmeter(recipe.settings) as meter:
        worker = Worker(
            await Client.connect(recipe.address, plugins=[StepmeterPlugin(meter)]),
            task_queue=recipe.task_queue,
            graceful_shutdown_timeout=DRAIN,
            sticky_queue_schedule_to_start_timeout=timedelta(seconds=2),
            # On a crowded machine the deadlock detector takes a wait for the CPU for a stuck workflow.
            debug_mode=True,
            **recipe.application(recipe.settings),
        )
        async with worker:
            while not worker.is_running:
                await asyncio.sleep(0.02)
            ready.send(None)
            await stopping.wait()
