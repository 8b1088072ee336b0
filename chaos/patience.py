"""The driver's own requests outlast the outages that it causes."""

import asyncio
from collections.abc import Awaitable, Callable
from typing import TypeVar

from temporalio.service import RPCError, RPCStatusCode

from stepmeter import DatabaseUnavailable

T = TypeVar("T")


async def insisting(request: Callable[[], Awaitable[T]]) -> T | None:
    """Repeats a request until its server is back. None if a workflow is not there, or no longer running."""
    while True:
        try:
            return await request()
        except (RPCError, DatabaseUnavailable) as error:
            is_missing = isinstance(error, RPCError) and error.status == RPCStatusCode.NOT_FOUND
            if is_missing and "namespace" not in error.message.lower():
                return None
            await asyncio.sleep(0.2)
