"""Interleaves contenders, and keeps a fixed number of tasks in flight."""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from typing import TypeVar

from benchmarks.report import progress

KeyT = TypeVar("KeyT")
T = TypeVar("T")


async def interleaved(
    keys: Sequence[KeyT], rounds: int, turn: Callable[[KeyT], Awaitable[T]]
) -> dict[KeyT, list[T]]:
    """Gives each key a turn in each round. Every other round goes backwards, which cancels a steady drift."""
    results: dict[KeyT, list[T]] = {key: [] for key in keys}
    for number in range(rounds):
        progress(f"  round {number + 1} of {rounds}")
        for key in reversed(keys) if number % 2 else keys:
            results[key].append(await turn(key))
    return results


async def in_flight(count: int, at_a_time: int, work: Callable[[], Awaitable[T]]) -> list[T]:
    """Does `work` `count` times, starting the next as soon as one ends."""
    left, results = iter(range(count)), []

    async def lane() -> None:
        for _ in left:
            results.append(await work())

    lanes = [asyncio.create_task(lane()) for _ in range(at_a_time)]
    try:
        await asyncio.gather(*lanes)
    finally:
        for task in lanes:
            task.cancel()
    return results
