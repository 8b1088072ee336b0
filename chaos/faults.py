"""Kills and restarts the workers and the servers, each on a schedule of its own, so that faults overlap."""

import asyncio
import itertools
import random
import time
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, replace

from pydantic import SecretStr

from chaos.processes import Recipe, WorkerProcess
from stepmeter.dev.postgres import LocalPostgres
from stepmeter.dev.temporal import LocalTemporal

_STEPS_BETWEEN = {"worker": 45, "PostgreSQL": 200, "Temporal": 400}


@dataclass
class Fault:
    target: str
    how: str
    began: float
    ended: float = float("inf")
    key: str | None = None
    """A worker's. Each has its own platform key, so that the provider's log says which one called."""


class Faults:
    def __init__(self, seed: int, recipe: Recipe, postgres: LocalPostgres, temporal: LocalTemporal) -> None:
        self._seed, self._recipe, self._postgres, self._temporal = seed, recipe, postgres, temporal
        self._workers: dict[str, WorkerProcess] = {}
        self._keys = (f"sk-worker-{number}-9Vd3Hq7Lp" for number in itertools.count())
        # A Temporal client does not connect while the server is down.
        self._temporal_is_up = asyncio.Lock()
        self.log: list[Fault] = []
        self.exit_codes: list[int | None] = []
        """Of the workers that were sent SIGTERM."""

    async def start_workers(self, count: int) -> None:
        async with self._temporal_is_up:
            await asyncio.gather(*(self._start_worker() for _ in range(count)))

    async def drain_workers(self) -> None:
        self.exit_codes += await asyncio.gather(*(worker.drain() for worker in self._workers.values()))

    def kill_workers(self) -> None:
        for worker in self._workers.values():
            worker.kill()

    async def strike(self, steps: int, progress: Callable[[], int]) -> None:
        """Spreads the faults over the first `steps` steps. Returns once everything has recovered."""

        async def lane(
            target: str, ways: list[str], hit: Callable[[Fault, random.Random], Awaitable[None]]
        ) -> None:
            chance = random.Random(f"{self._seed}:{target}")
            count = max(steps // _STEPS_BETWEEN[target], len(set(ways)))
            for number, how in zip(range(count), itertools.cycle(ways)):
                due = steps * (number + chance.uniform(0.2, 1)) / count
                while progress() < due:
                    await asyncio.sleep(0.01)
                self.log.append(fault := Fault(target, how, time.time()))
                await hit(fault, chance)
                fault.ended = min(fault.ended, time.time())

        async with asyncio.TaskGroup() as lanes:
            lanes.create_task(lane("worker", ["SIGKILL", "SIGTERM", "SIGKILL", "SIGKILL"], self._hit_worker))
            lanes.create_task(lane("PostgreSQL", ["crash", "restart"], self._hit_postgres))
            lanes.create_task(lane("Temporal", ["crash"], self._hit_temporal))

    async def _start_worker(self) -> None:
        key, settings = next(self._keys), self._recipe.settings
        platform_keys = dict.fromkeys(settings.providers, SecretStr(key))
        secrets = settings.secrets.model_copy(update={"platform_keys": platform_keys})
        recipe = replace(self._recipe, settings=settings.model_copy(update={"secrets": secrets}))
        self._workers[key] = WorkerProcess(recipe)
        await self._workers[key].ready()

    async def _hit_worker(self, fault: Fault, chance: random.Random) -> None:
        fault.key = chance.choice(list(self._workers))
        if fault.how == "SIGKILL":
            self._workers[fault.key].kill()
        else:
            self.exit_codes.append(await self._workers[fault.key].drain())
        fault.ended = time.time()
        del self._workers[fault.key]
        await self.start_workers(1)

    async def _hit_postgres(self, fault: Fault, chance: random.Random) -> None:
        await asyncio.to_thread(self._postgres.stop, immediate=fault.how == "crash")
        await asyncio.sleep(chance.uniform(0.2, 2))
        await asyncio.to_thread(self._postgres.start)

    async def _hit_temporal(self, fault: Fault, chance: random.Random) -> None:
        async with self._temporal_is_up:
            fault.began = time.time()
            await asyncio.to_thread(self._temporal.stop, kill=True)
            await asyncio.sleep(chance.uniform(0.2, 2))
            await asyncio.to_thread(self._temporal.start)
