"""A worker with Stepmeter's plugin."""

import asyncio

from benchmarks.workers.metered_workflow import Metered
from benchmarks.workers.opening import open_meter
from benchmarks.workers.serving import serve
from stepmeter import StepmeterPlugin


async def main() -> None:
    async with open_meter() as meter:
        await serve(Metered, plugins=[StepmeterPlugin(meter)])


if __name__ == "__main__":
    asyncio.run(main())
