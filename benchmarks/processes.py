"""Starts the harness's processes, and reads what they consume."""

import asyncio
import os
import signal
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from benchmarks.contenders import CHECKOUT
from stepmeter.dev.folder import DataFolder
from stepmeter.dev.process import ServerProcess


class Program:
    """A process that cannot outlive the harness, and gets none of the user's keys, proxies or settings."""

    def __init__(self, command: Sequence[str | Path], env: Mapping[str, str], source: Path) -> None:
        self._folder = DataFolder(None, "benchmark")
        path = os.pathsep.join(map(str, (source, CHECKOUT)))
        env = {"PATH": os.defpath, "HOME": str(self._folder.path), "PYTHONPATH": path, **env}
        # With random hashes, two processes that run the same code can differ in speed throughout.
        env["PYTHONHASHSEED"] = "0"
        before = psutil.Process().children()
        with self._folder.lock() as lock:
            self._server = ServerProcess(
                command, folder=self._folder, lock=lock, env=env, stop_signal=signal.SIGKILL
            )
        [self.supervisor] = [child for child in psutil.Process().children() if child not in before]

    @property
    def process(self) -> psutil.Process:
        return self.supervisor.children()[0]

    async def ready(self, probe: Callable[[], bool] | None = None) -> None:
        if not await asyncio.to_thread(
            self._server.wait_until, probe or (lambda: "Serving" in self._server.output())
        ):
            raise self._server.failure("exited while starting")

    def failure(self, what: str) -> Exception:
        return self._server.failure(what)

    def stop(self) -> None:
        self._server.stop()
        self._folder.discard()


@contextmanager
def starting_on_core(index: int) -> Iterator[None]:
    """The processes that the block starts stay on one of our cores. Only Linux can arrange that."""
    if sys.platform != "linux":
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, [sorted(cores)[index]])
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)


def server_with_argument(argument: str) -> psutil.Process:
    """The server that this process has started with `argument` on its command line."""
    for child in psutil.Process().children(recursive=True):
        with suppress(psutil.NoSuchProcess):
            if argument in child.cmdline():
                return child
    raise LookupError(f"No server was started with {argument}.")


def cpu_seconds(root: psutil.Process) -> float:
    """User and system time of a process and all its descendants, living or ended."""
    total = 0.0
    for process in (root, *root.children(recursive=True)):
        with suppress(psutil.NoSuchProcess):
            times = process.cpu_times()
            total += times.user + times.system + times.children_user + times.children_system
    return total
