"""Processes of this release or the last, which cannot outlive the process that started them.

Nothing here imports Stepmeter until a process knows which release it is.
"""

import asyncio
import gc
import logging
import multiprocessing
import os
import signal
import sys
import threading
from dataclasses import dataclass
from datetime import timedelta
from multiprocessing.connection import Connection
from pathlib import Path
from pkgutil import resolve_name
from typing import Any

from temporalio.client import Client
from temporalio.worker import Worker

DRAIN = timedelta(seconds=30)

# The SDKs take seconds to import. Forked from a process that has them, a worker is back in a moment.
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(
    ["stepmeter.worker", "stepmeter.providers.pool", "stepmeter.providers.prices", "openai", "anthropic"]
)


@dataclass(frozen=True)
class Recipe:
    address: str
    task_queue: str
    env: dict[str, str]
    settings: dict[str, Any]
    application: str
    """As "module:function". It takes the `Settings`, and returns the `Worker`'s workflows and options."""
    log: Path
    source: Path | None = None
    """Where another release's `stepmeter` is."""

    @property
    def release(self) -> str:
        return "old" if self.source else "new"


class _Process:
    def __init__(self, recipe: Recipe, script: str | None, *args: Any) -> None:
        self._replies, theirs = _FORKS.Pipe(duplex=False)
        self._process = _FORKS.Process(target=_main, args=(recipe, theirs, script, args), daemon=True)
        self._process.start()
        self._log = recipe.log
        theirs.close()

    async def reply(self) -> Any:
        while not self._replies.poll():
            await asyncio.sleep(0.02)
        try:
            return self._replies.recv()
        except EOFError:
            raise RuntimeError(f"A process has failed:\n{self._log.read_text()[-3000:]}") from None

    def kill(self) -> None:
        self._process.kill()
        self._process.join()
        self._replies.close()


class WorkerProcess(_Process):
    def __init__(self, recipe: Recipe) -> None:
        super().__init__(recipe, None)
        self.recipe = recipe

    async def ready(self) -> None:
        """Returns once the worker polls."""
        await self.reply()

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


async def run_script(recipe: Recipe, script: str, *args: Any) -> Any:
    """Awaits "module:function" with the recipe's `Stepmeter` and `args`. It must return plain data."""
    process = _Process(recipe, script, *args)
    try:
        return await process.reply()
    finally:
        process.kill()


def _main(recipe: Recipe, replies: Connection, script: str | None, args: tuple[Any, ...]) -> None:
    with recipe.log.open("a") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    logging.basicConfig(format=f"%(asctime)s %(process)d {recipe.release} %(name)s %(message)s")
    logging.getLogger("temporalio.worker").setLevel(logging.INFO)
    logging.getLogger("temporalio.activity").addFilter(_without_traceback)
    threading.Thread(target=_end_with_parent, daemon=True).start()
    # Or else the first collections copy every page that this process shares with its parent.
    gc.freeze()
    if recipe.source:
        for name in [name for name in sys.modules if name.partition(".")[0] == "stepmeter"]:
            del sys.modules[name]
        sys.path.insert(0, str(recipe.source))
    asyncio.run(_work(recipe, replies, script, args))


def _without_traceback(record: logging.LogRecord) -> bool:
    """One attempt in four fails on purpose."""
    if record.exc_info:
        record.msg, record.args, record.exc_info = f"{record.getMessage()}: {record.exc_info[1]!r}", (), None
    return True


def _end_with_parent() -> None:
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


async def _work(recipe: Recipe, replies: Connection, script: str | None, args: tuple[Any, ...]) -> None:
    import stepmeter

    assert recipe.source is None or recipe.source in Path(stepmeter.__file__).parents
    async with stepmeter.Stepmeter(stepmeter.Settings.load(env=recipe.env, **recipe.settings)) as meter:
        if script:
            return replies.send(await resolve_name(script)(meter, *args))
        stopping = asyncio.Event()
        asyncio.get_running_loop().add_signal_handler(signal.SIGTERM, stopping.set)
        worker = Worker(
            await Client.connect(recipe.address, plugins=[stepmeter.StepmeterPlugin(meter)]),
            identity=f"{recipe.release}-{os.getpid()}",
            task_queue=recipe.task_queue,
            graceful_shutdown_timeout=DRAIN,
            sticky_queue_schedule_to_start_timeout=timedelta(seconds=2),
            # On a crowded machine the deadlock detector takes a wait for the CPU for a stuck workflow.
            debug_mode=True,
            **resolve_name(recipe.application)(meter.settings),
        )
        async with worker:
            while not worker.is_running:
                await asyncio.sleep(0.02)
            replies.send(None)
            await stopping.wait()
