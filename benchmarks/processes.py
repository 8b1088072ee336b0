"""Starts the harness's processes, and reads what they consume."""

import asyncio
import os
import signal
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path

import psutil

import stepmeter
from stepmeter.dev.folder import DataFolder
from stepmeter.dev.process import ServerProcess

_IMPORT_ROOTS = (Path(stepmeter.__file__).parents[1], Path(__file__).parents[1])


class Program:
    """A process that cannot outlive the harness, and gets none of the user's keys, proxies or settings."""

    def __init__(self, command: Sequence[str | Path], env: Mapping[str, str]) -> None:
        self._folder = DataFolder(None, "benchmark")
        path = os.pathsep.join(dict.fromkeys(map(str, _IMPORT_ROOTS)))
        env = {"PATH": os.defpath, "HOME": str(self._folder.path), "PYTHONPATH": path, **env}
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
