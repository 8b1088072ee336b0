"""Kills and restarts the workers and the servers, each on a schedule of its own, so that faults overlap."""

import asyncio
import itertools
import random
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass

from chaos.provider import Provider
from chaos.workers import Workers
from stepmeter.dev.postgres import LocalPostgres
from stepmeter.dev.temporal import LocalTemporal

_STEPS_BETWEEN = {"worker": 45, "PostgreSQL": 200, "Temporal": 400}
_SECONDS_TO_AIM = 15


@dataclass
class Fault:
    target: str
    how: str
    began: float
    ended: float = float("inf")
    key: str | None = None
    """A worker's platform key."""


class Faults:
    def __init__(
        self,
        seed: int,
        workers: Workers,
        postgres: LocalPostgres,
        temporal: LocalTemporal,
        provider: Provider,
    ) -> None:
        self._seed, self._workers, self._postgres, self._temporal = seed, workers, postgres, temporal
        self._provider = provider
        self.log: list[Fault] = []

    async def strike(self, steps: int, spacing: float, progress: Callable[[], int]) -> None:
        """Spreads the faults over the first `steps` steps. Returns once everything has recovered."""

        async def lane(
            target: str, ways: list[str], hit: Callable[[Fault, random.Random], Awaitable[None]]
        ) -> None:
            chance = random.Random(f"{self._seed}:{target}")
            count = max(int(steps / _STEPS_BETWEEN[target] / spacing), len(set(ways)))
            for number, how in zip(range(count), itertools.cycle(ways)):
                due = steps * (number + chance.uniform(0.2, 1)) / count
                while progress() < due:
                    await asyncio.sleep(0.05)
                self.log.append(fault := Fault(target, how, time.time()))
                await hit(fault, chance)
                fault.ended = min(fault.ended, time.time())

        if spacing == float("inf"):
            return
        async with asyncio.TaskGroup() as lanes:
            lanes.create_task(lane("worker", ["SIGKILL", "SIGTERM", "SIGKILL", "SIGKILL"], self._hit_worker))
            lanes.create_task(lane("PostgreSQL", ["crash", "restart"], self._hit_postgres))
            lanes.create_task(lane("Temporal", ["crash"], self._hit_temporal))

    async def _hit_worker(self, fault: Fault, chance: random.Random) -> None:
        workers = self._workers
        async with workers.changing:
            candidates = await self._with_a_place() if fault.how == "SIGKILL" else []
            fault.began, fault.key = time.time(), chance.choice(candidates or list(workers.running))
            recipe = workers.running[fault.key].recipe
            if fault.how == "SIGKILL":
                workers.kill(fault.key)
            else:
                await workers.drain(fault.key)
            fault.ended = time.time()
            await workers.start(recipe)

    async def _with_a_place(self) -> list[str]:
        """The workers that hold a place under `concurrent_calls`. Killing one leaves its place taken."""
        deadline = time.monotonic() + _SECONDS_TO_AIM
        while self._provider.ruled_steps and time.monotonic() < deadline:
            if keys := self._provider.keys_with_a_place() & self._workers.running.keys():
                return sorted(keys)
            await asyncio.sleep(0.01)
        return []

    async def _hit_postgres(self, fault: Fault, chance: random.Random) -> None:
        await asyncio.to_thread(self._postgres.stop, immediate=fault.how == "crash")
        await asyncio.sleep(chance.uniform(0.2, 2))
        await asyncio.to_thread(self._postgres.start)

    async def _hit_temporal(self, fault: Fault, chance: random.Random) -> None:
        async with self._workers.temporal_is_up:
            fault.began = time.time()
            await asyncio.to_thread(self._temporal.stop, kill=True)
            await asyncio.sleep(chance.uniform(0.2, 2))
            await asyncio.to_thread(self._temporal.start)
