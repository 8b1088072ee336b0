"""The run's worker processes."""

import asyncio
import itertools
from dataclasses import replace

from chaos.processes import Recipe, WorkerProcess


class Workers:
    def __init__(self) -> None:
        self.running: dict[str, WorkerProcess] = {}
        """By platform key. Each has its own, so that the provider's log says which one called."""
        self.exit_codes: list[int | None] = []
        """Of the workers that were sent SIGTERM."""
        self.changing = asyncio.Lock()
        """Held by whoever stops a worker, until its successor runs."""
        self.temporal_is_up = asyncio.Lock()
        """A Temporal client does not connect while the server is down."""
        self._keys = (f"sk-worker-{number}-9Vd3Hq7Lp" for number in itertools.count())

    async def start(self, recipe: Recipe, count: int = 1) -> None:
        async with self.temporal_is_up:
            keys = list(itertools.islice(self._keys, count))
            for key in keys:
                env = recipe.env | {"OPENAI_API_KEY": key, "ANTHROPIC_API_KEY": key}
                self.running[key] = WorkerProcess(replace(recipe, env=env))
            await asyncio.gather(*(self.running[key].ready() for key in keys))

    async def drain(self, *keys: str) -> None:
        self.exit_codes += await asyncio.gather(*(self.running[key].drain() for key in keys))
        for key in keys:
            del self.running[key]

    def kill(self, *keys: str) -> None:
        for key in keys:
            self.running.pop(key).kill()
