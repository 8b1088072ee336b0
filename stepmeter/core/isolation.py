"""Keeps one failure from stopping the rest of the work."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from temporalio.service import RPCError, RPCStatusCode

_logger = logging.getLogger(__name__)


@contextmanager
def failing_alone(what: str) -> Iterator[None]:
    """Logs the block's failure and goes on. It is for work that a later round finds again."""
    try:
        yield
    except Exception as error:
        # Only the first line, because PostgreSQL's further lines can quote a row.
        _logger.warning("Could not %s. %s: %s", what, type(error).__name__, str(error).partition("\n")[0])


@contextmanager
def unless_missing() -> Iterator[None]:
    """Ends the block quietly if Temporal does not have what it asks about."""
    try:
        yield
    except RPCError as error:
        if error.status != RPCStatusCode.NOT_FOUND:
            raise
