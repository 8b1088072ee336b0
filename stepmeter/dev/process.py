"""A server process that cannot outlive the Python process that started it."""

import contextlib
import json
import os
import signal
import subprocess
import sys
import time
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Self

from stepmeter.core.errors import ConfigurationError
from stepmeter.dev import supervisor
from stepmeter.dev.folder import DataFolder

_START_SECONDS = 90
_MAX_LAUNCHES = 5
_LOG_TAIL_LINES = 12


class ServerProcess:
    """Runs `command` under a supervisor, holding the folder's lock and writing to the folder's log."""

    def __init__(
        self,
        command: Sequence[str | Path],
        *,
        folder: DataFolder,
        lock: int,
        env: Mapping[str, str],
        stop_signal: signal.Signals,
        account: tuple[int, int] | None = None,
    ) -> None:
        self._name = Path(command[0]).name
        self._folder = folder
        job = supervisor.Job(
            command=[str(part) for part in command],
            owner_pid=os.getpid(),
            lock=lock,
            stop_signal=stop_signal,
            account=account,
            temporary_folder=str(folder.path) if folder.temporary else None,
        )
        with folder.log.open("ab") as log:
            self._log_start = log.tell()
            self._supervisor = subprocess.Popen(
                [sys.executable, "-I", "-S", supervisor.__file__, json.dumps(job)],
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                cwd="/",
                env=env,
                pass_fds=[lock],
                # Out of reach of Ctrl-C, so that the owner can drain its workers before the server goes.
                start_new_session=True,
            )
        self._finalizer = weakref.finalize(self, _stop, self._supervisor, stop_signal, os.getpid())

    @property
    def running(self) -> bool:
        return self._supervisor.poll() is None

    def stop(self, with_signal: signal.Signals | None = None) -> None:
        """Returns once the server has exited."""
        if with_signal is not None:
            _stop(self._supervisor, with_signal, os.getpid())
        self._finalizer()

    def finish(self) -> None:
        """Waits for a command that ends by itself, and raises unless it succeeded."""
        self.wait_until(lambda: False)
        if self._supervisor.returncode != 0:
            raise self.failure("failed")

    def wait_until(self, ready: Callable[[], bool]) -> bool:
        """True if the server became ready, False if it exited. On any other outcome it is stopped."""
        deadline = time.monotonic() + _START_SECONDS
        serving = False
        try:
            while self.running and not (serving := ready() and self.running):
                if time.monotonic() > deadline:
                    raise self.failure(f"was not ready after {_START_SECONDS} seconds")
                time.sleep(0.02)
        finally:
            if not serving:
                self.stop()
        return serving

    def output(self) -> str:
        with self._folder.log.open("rb") as log:
            log.seek(self._log_start)
            return log.read().decode(errors="replace")

    def failure(self, what: str) -> ConfigurationError:
        tail = "\n".join(self.output().splitlines()[-_LOG_TAIL_LINES:])
        remedy = "" if self._folder.temporary else f"\nFix that, or delete {self._folder.path} to start anew."
        return ConfigurationError(f"{self._name} {what}. Its last output:\n{tail}{remedy}")


class LocalServer(ABC):
    """A server that can be stopped and started again on its folder."""

    _folder: DataFolder
    _process: ServerProcess | None = None

    def __enter__(self) -> Self:
        return self.start()

    def __exit__(self, *_: object) -> None:
        self._stop()
        self._folder.discard()

    def start(self) -> Self:
        """Returns once the server serves. After `stop()`, it has the same ports."""
        if not (self._process and self._process.running):
            self._stop()
            with self._folder.lock() as lock:
                self._process = start_server(lambda: self._launch(lock), self._is_ready)
        return self

    def _stop(self, with_signal: signal.Signals | None = None) -> None:
        if self._process:
            self._process.stop(with_signal)
            self._process = None

    @abstractmethod
    def _launch(self, lock: int) -> ServerProcess: ...

    @abstractmethod
    def _is_ready(self) -> bool: ...


def start_server(launch: Callable[[], ServerProcess], ready: Callable[[], bool]) -> ServerProcess:
    """Launches again if another process took a port that `launch` chose before the server could bind it."""
    for _ in range(_MAX_LAUNCHES):
        process = launch()
        if process.wait_until(ready):
            return process
        if "address already in use" not in process.output().lower():
            break
    raise process.failure("exited while starting")


def _stop(process: subprocess.Popen[bytes], with_signal: int, owner_pid: int) -> None:
    # A forked child runs its parent's finalizers too.
    if os.getpid() != owner_pid or process.stdin is None:
        return
    if not process.stdin.closed:
        with contextlib.suppress(BrokenPipeError), process.stdin:
            process.stdin.write(bytes([with_signal]))
    process.wait()
