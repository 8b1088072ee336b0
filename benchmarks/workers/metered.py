"""A worker with Stepmeter's plugin."""

import asyncio
import json
import os

from benchmarks.workers.metered_workflow import Metered
from benchmarks.workers.serving import serve
from stepmeter import Settings, Stepmeter, StepmeterPlugin


async def main() -> None:
    settings = Settings.load(env=os.environ, **json.loads(os.environ["BENCH_SETTINGS"]))
    async with Stepmeter(settings) as meter:
        await serve(Metered, plugins=[StepmeterPlugin(meter)])


if __name__ == "__main__":
    asyncio.run(main())
