"""The folder a local server keeps its data in, and the lock that keeps a second server out of it."""

import fcntl
import os
import shutil
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stepmeter.core.errors import ConfigurationError

_BUSY_WAIT_SECONDS = 0.5
_ORPHAN_WAIT_SECONDS = 30.0


class DataFolder:
    """`path`, or without one a temporary folder that lasts until `discard()` or the end of the process."""

    def __init__(self, path: Path | None, server: str) -> None:
        self.temporary = path is None
        self._server = server
        if path is None:
            self.path = Path(tempfile.mkdtemp(prefix=f"stepmeter-{server.lower()}-"))
            weakref.finalize(self, _remove, self.path, os.getpid())
        else:
            self.path = Path(path).expanduser().absolute()
        self.log = self.path / f"{server.lower()}.log"

    @contextmanager
    def lock(self) -> Iterator[int]:
        """Yields the lock's descriptor. A process that inherits it holds the lock for as long as it lives."""
        try:
            self.path.mkdir(mode=0o700 if self.temporary else 0o777, parents=True, exist_ok=True)
            descriptor = os.open(self.path / f"{self._server.lower()}.lock", os.O_RDWR | os.O_CREAT, 0o600)
        except OSError as error:
            raise ConfigurationError(
                f"{self._server} cannot keep its data in {self.path}: {error.strerror}. "
                "Choose a folder you can write to."
            ) from None
        try:
            self._acquire(descriptor)
            yield descriptor
        finally:
            os.close(descriptor)

    def discard(self) -> None:
        if self.temporary:
            shutil.rmtree(self.path, ignore_errors=True)

    def _acquire(self, descriptor: int) -> None:
        began = time.monotonic()
        while True:
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
            except BlockingIOError:
                owner = os.pread(descriptor, 16, 0).decode("ascii", "replace").strip()
            # The server of an owner that has just died is already shutting down.
            patience = _BUSY_WAIT_SECONDS if _is_alive(owner) else _ORPHAN_WAIT_SECONDS
            if time.monotonic() - began > patience:
                raise ConfigurationError(
                    f"{self._server} is already running on {self.path}, started by process {owner}. "
                    "Stop that one, or choose another data folder."
                )
            time.sleep(0.02)
        os.pwrite(descriptor, f"{os.getpid():<16}".encode(), 0)


def _is_alive(pid: str) -> bool:
    try:
        os.kill(int(pid), 0)
    except (ValueError, ProcessLookupError):
        return False
    except PermissionError:
        pass
    return True


def _remove(path: Path, creator: int) -> None:
    # A forked child runs its parent's finalizers too.
    if os.getpid() == creator:
        shutil.rmtree(path, ignore_errors=True)
