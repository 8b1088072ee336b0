"""Opens a metered worker's `Stepmeter`, as the harness's variables say.

A worker of another commit runs this too, so it uses only what Stepmeter exports.
"""

import json
import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import stepmeter
from benchmarks.errors import expect
from stepmeter import Settings, Stepmeter


@asynccontextmanager
async def open_meter(*, meter_sdk_calls: bool = False) -> AsyncIterator[Stepmeter]:
    expect("The source of Stepmeter", str(Path(stepmeter.__file__).parents[1]), os.environ["BENCH_SOURCE"])
    options = json.loads(os.environ["BENCH_SETTINGS"])
    settings = Settings.load(env=os.environ, meter_sdk_calls=meter_sdk_calls, **options)
    async with Stepmeter(settings) as meter:
        # The harness cannot do this for a worker whose schema or plan differs from its own.
        if payer := os.environ.get("BENCH_NEW_PAYER"):
            [plan] = options["plans"]
            await meter.migrate()
            await meter.organizations.create(payer, plan=plan)
        yield meter
