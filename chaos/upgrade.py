"""Takes a running deployment of the last release through the steps of docs/how-to/upgrading.md."""

import asyncio
import json
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path

from chaos.faults import Fault
from chaos.plan import Stage
from chaos.processes import Recipe
from chaos.workers import Workers

_SHARES = {Stage.OLD_SCHEMA: 0.04, Stage.OLD_WORKERS: 0.04, Stage.SIDE_BY_SIDE: 0.12}
"""Of the run's steps, up to `_MOST_STEPS`."""
_MOST_STEPS = 40_000


class Upgrade:
    def __init__(self, old: Recipe | None, new: Recipe, workers: Workers, faults: list[Fault]) -> None:
        self._old, self._new, self._workers, self._faults = old, new, workers, faults
        self.stage = Stage.OLD_SCHEMA if old else Stage.UPGRADED
        self.problems: list[str] = []

    async def carry_out(self, steps: int, started: Callable[[], int]) -> None:
        """`started` counts the steps of the workflows that have been started."""

        async def stay(stage: Stage) -> None:
            self.stage, enough = stage, started() + min(steps, _MOST_STEPS) * _SHARES[stage]
            while started() <= enough:
                await asyncio.sleep(0.1)

        if (old := self._old) is None:
            return
        count = len(self._workers.running)
        await stay(Stage.OLD_SCHEMA)
        await self._command(old, "doctor", "--only", "settings")
        await self._command(old, "migrate")
        await stay(Stage.OLD_WORKERS)
        await self._replace(count // 2)
        await stay(Stage.SIDE_BY_SIDE)
        await self._replace(count)
        self.stage = Stage.UPGRADED

    async def _replace(self, most: int) -> None:
        """Replaces up to so many of the last release's workers with ours."""
        async with self._workers.changing:
            keys = [key for key, worker in self._workers.running.items() if worker.recipe.source][:most]
            await self._workers.start(self._new, len(keys))
            await self._workers.drain(*keys)

    async def _command(self, recipe: Recipe, *arguments: str) -> None:
        """Runs this release's CLI until it succeeds. Only an outage of PostgreSQL excuses a failure."""
        config = recipe.log.with_name("stepmeter.toml")
        # With these separators, JSON is TOML.
        lines = (
            f"{name}={json.dumps(value, separators=(',', '='))}\n" for name, value in recipe.settings.items()
        )
        config.write_text("".join(lines))
        env = recipe.env | {"PATH": os.environ["PATH"], "PYTHONPATH": str(Path(__file__).parents[1])}
        while len(self.problems) < 5:
            began, command = time.time(), [sys.executable, "-m", "stepmeter", *arguments]
            process = await asyncio.create_subprocess_exec(
                *command,
                cwd=config.parent,
                env=env,
                stdout=asyncio.subprocess.PIPE,
                stderr=asyncio.subprocess.STDOUT,
            )
            output, _ = await process.communicate()
            if process.returncode == 0:
                return
            if not any(fault.target == "PostgreSQL" and fault.ended > began for fault in self._faults):
                self.problems.append(f"`stepmeter {' '.join(arguments)}` said: {output.decode()[-1000:]}")
        raise RuntimeError(self.problems[-1])
