"""Keeps one failure in a round of background work from stopping the rest of it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager

_logger = logging.getLogger(__name__)


@contextmanager
def failing_alone(what: str) -> Iterator[None]:
    """Logs the block's failure and goes on. It is for work that a later round finds again."""
    try:
        yield
    except Exception as error:
        # Only the first line, because PostgreSQL's further lines can quote a row.
        _logger.warning("Could not %s. %s: %s", what, type(error).__name__, str(error).partition("\n")[0])
