"""What `invoke` adds to a call, and `stream_invoke` to its first token, on Temporal's default settings."""

import time
from collections.abc import Awaitable, Callable
from statistics import median

from openai import AsyncOpenAI

from benchmarks.contenders import SOFT
from benchmarks.errors import expect
from benchmarks.report import Figure, Findings, with_spread
from benchmarks.rig import Rig
from benchmarks.rounds import interleaved
from benchmarks.workers.job import ANSWER, MODEL, PROMPT
from stepmeter import bill_to, invoke, stream_invoke


async def measure(rig: Rig) -> Findings:
    await rig.start(SOFT)
    env, model, queue = await rig.environment(), f"openai:{MODEL}", rig.own_queue(SOFT)

    # Each returns when its first text came.
    async def call() -> float:
        expect("The answer", (await sdk.responses.create(model=MODEL, input=PROMPT)).output_text, ANSWER)
        return time.perf_counter()

    async def stream() -> float:
        events = await sdk.responses.create(model=MODEL, input=PROMPT, stream=True)
        return min(
            [time.perf_counter() async for each in events if each.type == "response.output_text.delta"]
        )

    async def invoked() -> float:
        expect("The answer", (await invoke(rig.client, PROMPT, model=model, task_queue=queue)).text, ANSWER)
        return time.perf_counter()

    async def stream_invoked() -> float:
        events = stream_invoke(rig.client, PROMPT, model=model, task_queue=queue)
        return min([time.perf_counter() async for each in events if each.text])

    async def delay_ms(way: Callable[[], Awaitable[float]]) -> float:
        payer, seconds = await rig.books.new_organization(), []
        for _ in range(rig.sizes.lone_workflows):
            began = time.perf_counter()
            with bill_to(payer):
                seconds.append(await way() - began)
        rig.books.verify(payer, len(seconds) if way in (invoked, stream_invoked) else 0)
        return 1000 * median(seconds)

    async with AsyncOpenAI(base_url=env["OPENAI_BASE_URL"], api_key=env["OPENAI_API_KEY"]) as sdk:
        times = await interleaved([call, invoked, stream, stream_invoked], rig.sizes.rounds, delay_ms)
    figures = [
        Figure(name, [ours - plain for ours, plain in zip(times[way], times[base], strict=True)], unit=" ms")
        for name, way, base in (
            ("Time that `invoke` adds", invoked, call),
            ("Delay that `stream_invoke` adds to the first token", stream_invoked, stream),
        )
    ]
    rows = [[way.__name__, with_spread(ms, 1)] for way, ms in times.items()]
    return Findings(figures, [["Until the first text", "ms"], *rows])
