"""The way out of kept answers."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

wants_fresh: ContextVar[bool] = ContextVar("stepmeter_fresh_answers", default=False)


@contextmanager
def fresh_answers() -> Iterator[None]:
    """Has an activity's retry ask the model again, and pay again, where it would get the same answer.

    It covers the SDK calls in the block, or in a workflow, those of the activities that the block starts.
    """
    token = wants_fresh.set(True)
    try:
        yield
    finally:
        # The garbage collector can close an abandoned block in the middle of someone else's.
        with suppress(ValueError):
            wants_fresh.reset(token)
