"""`stepmeter` as a real process, for what signals and terminals do to it."""

import contextlib
import os
import pty
import re
import subprocess
import sys
import threading

import psutil

from tests.dev.test_lifetime import is_alive
from tests.runner import until


class Process:
    """Both of its outputs are read as one text."""

    def __init__(self, *arguments, terminal=False):
        self._ours, theirs = pty.openpty() if terminal else os.pipe()
        self._output = bytearray()
        self._popen = subprocess.Popen(
            [sys.executable, "-m", "stepmeter", *map(str, arguments)],
            stdin=theirs if terminal else subprocess.DEVNULL,
            stdout=theirs,
            stderr=theirs,
            env={**os.environ, "TERM": "xterm", "COLUMNS": "80"},
            start_new_session=True,
        )
        os.close(theirs)
        self._reader = threading.Thread(target=self._read)
        self._reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._popen.kill()
        self._popen.wait()
        self._reader.join()
        os.close(self._ours)

    def _read(self):
        # Linux ends a terminal's output with an error.
        with contextlib.suppress(OSError):
            while chunk := os.read(self._ours, 65_536):
                self._output += chunk

    @property
    def output(self):
        """Without colours and cursor movements."""
        return re.sub(r"\x1b\[[\d;?]*[A-Za-z]|\r", "", self._output.decode(errors="replace"))

    @property
    def running(self):
        return self._popen.poll() is None

    def type(self, text):
        os.write(self._ours, text.encode())

    def signal(self, number):
        self._popen.send_signal(number)

    def descendants(self):
        return psutil.Process(self._popen.pid).children(recursive=True)

    async def says(self, pattern):
        await until(lambda: re.search(pattern, self.output) or not self._reader.is_alive(), seconds=120)
        found = re.search(pattern, self.output)
        assert found, self.output
        return found

    async def status(self):
        await until(lambda: not (self.running or self._reader.is_alive()), seconds=120)
        return self._popen.returncode


def survivors(processes):
    assert processes
    return [each for each in processes if is_alive(each)]
