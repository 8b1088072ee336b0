"""How a command that keeps running logs and stops."""

import asyncio
import logging
import os
import signal
import sys
from collections.abc import Coroutine
from typing import Any

from stepmeter import terminal
from stepmeter.core.errors import StepmeterError

_SIGNALS = (signal.SIGINT, signal.SIGTERM)


class _InertFormatter(logging.Formatter):
    def formatException(self, exc_info: Any) -> str:
        # Ours say what happened and what to do, which a traceback would only bury.
        error = exc_info[1]
        return error.message if isinstance(error, StepmeterError) else super().formatException(exc_info)

    def format(self, record: logging.LogRecord) -> str:
        # Indented, so that a line break in a customer's text cannot pass for a record of its own.
        return "\n  ".join(map(terminal.inert, super().format(record).split("\n")))


def start_logging(level: int) -> None:
    """Libraries log warnings only: at INFO, their lines hold URLs and requests."""
    handler = logging.StreamHandler()
    handler.setFormatter(_InertFormatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    logging.basicConfig(level=logging.WARNING, handlers=[handler])
    logging.getLogger("stepmeter").setLevel(level)


async def for_ever() -> None:
    await asyncio.Event().wait()


def run_until_signalled(work: Coroutine[Any, Any, None], farewell: str) -> bool:
    """The first SIGINT or SIGTERM cancels `work` and lets it clean up. True if one came."""

    async def run() -> bool:
        task = asyncio.create_task(work)
        signalled = False

        def stop(number: signal.Signals) -> None:
            nonlocal signalled
            if signalled:
                # Process managers repeat SIGTERM, to the process and to its group. Only a person insists.
                if number == signal.SIGINT:
                    os._exit(128 + number)
                return
            signalled = True
            task.cancel()
            # After the terminal's own "^C".
            terminal.note(f" {farewell}" if sys.stderr.isatty() else farewell)

        for number in _SIGNALS:
            asyncio.get_running_loop().add_signal_handler(number, stop, number)
        await asyncio.wait([task])
        if not (signalled and task.cancelled()):
            task.result()
        return signalled

    return asyncio.run(run())
