"""The time that metering adds to an SDK call outside any workflow, against what a LiteLLM proxy adds."""

import asyncio
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from statistics import median

from openai import AsyncOpenAI

from benchmarks.books import PLANS
from benchmarks.errors import expect
from benchmarks.report import Figure, Findings, ratios, with_spread
from benchmarks.rig import Rig
from benchmarks.rounds import interleaved
from benchmarks.workers.job import ANSWER, MODEL, PROMPT
from stepmeter import Settings, Stepmeter, bill_to

_PLAIN, _METERED, _PROXIED = "Plain", "With `meter_sdk_calls`", "Through LiteLLM"
_WARM_UP_CALLS = 10


async def measure(rig: Rig) -> Findings:
    ways = [_PLAIN, _METERED, *[_PROXIED] * rig.sizes.with_peers]
    envs = {way: await rig.environment(proxied=way == _PROXIED) for way in ways}
    calls, loop = rig.sizes.lone_calls + _WARM_UP_CALLS, asyncio.get_running_loop()

    async def call_ms(way: str) -> float:
        payer, before = await rig.books.new_organization(), rig.provider_calls()
        ms = await loop.run_in_executor(processes[way], _call_ms, envs[way], way == _METERED, payer, calls)
        expect(f"{way}: provider calls", rig.provider_calls() - before, calls)
        rig.books.verify(payer, calls if way == _METERED else 0)
        return ms

    with ExitStack() as stack:
        spawn = multiprocessing.get_context("spawn")
        processes = {way: stack.enter_context(ProcessPoolExecutor(1, spawn)) for way in ways}
        times = await interleaved(ways, rig.sizes.rounds, call_ms)
    added = {way: [ms - plain for ms, plain in zip(times[way], times[_PLAIN], strict=True)] for way in ways}
    figures = [Figure("Time added to a direct SDK call", added[_METERED], unit=" ms")]
    if _PROXIED in added:
        name = "The same, against what a LiteLLM proxy adds"
        figures.append(Figure(name, ratios(added[_METERED], added[_PROXIED]), ("≤", 0.5)))
    return Findings(figures, [["One SDK call", "ms"], *([way, with_spread(times[way], 2)] for way in ways)])


def _call_ms(env: dict[str, str], is_metered: bool, payer: str, calls: int) -> float:
    async def main() -> float:
        seconds = []
        async with (
            Stepmeter(Settings.load(env=env, plans=PLANS, meter_sdk_calls=is_metered)),
            AsyncOpenAI(base_url=env["OPENAI_BASE_URL"], api_key=env["OPENAI_API_KEY"]) as client,
        ):
            for _ in range(calls):
                began = time.perf_counter()
                with bill_to(payer, user_id="ada"):
                    reply = await client.chat.completions.create(
                        model=MODEL, messages=[{"role": "user", "content": PROMPT}]
                    )
                seconds.append(time.perf_counter() - began)
                expect("The answer", reply.choices[0].message.content, ANSWER)
        return 1000 * median(seconds[_WARM_UP_CALLS:])

    return asyncio.run(main())
