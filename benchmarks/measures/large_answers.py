"""How the CPU time of an answer grows with its size, for whole answers and for awkward streams."""

import json
import time
import timeit
from collections.abc import Callable, Iterable

from temporalio.client import WorkflowFailureError

from benchmarks.errors import BenchmarkError, expect
from benchmarks.report import Figure, Findings
from benchmarks.rig import Rig
from benchmarks.scripted import ScriptedWorker, scripted_worker
from stepmeter import InvalidRequest
from stepmeter.providers.lenient import Json
from stepmeter.providers.reader import ReplyReader
from stepmeter.providers.target import Reply, Target
from stepmeter.settings.providers import Provider

_TARGET = Target("compat", Provider(base_url="http://127.0.0.1:9"), "some-model", "CUSTOM", None)
_MOST_GROWTH = 15
"""For ten times the input. The rest allows for noise and for the processor's caches."""
_CHUNKS = 1_000


async def measure(rig: Rig) -> Findings:
    async with scripted_worker(rig) as worker:
        times = {"an `llm_step` answer of 2 MB": [await _step_seconds(worker, mb) for mb in (2, 20)]}
        refusal = await _refusal_seconds(worker)
    for name, (api, stream) in _STREAMS.items():
        times[name] = [_reading_seconds(api, stream(size)) for size in (_CHUNKS, 10 * _CHUNKS)]
    figures = [
        Figure(f"CPU for ten times {name}", [many / few], ("≤", _MOST_GROWTH))
        for name, (few, many) in times.items()
    ]
    rows = [[name, f"{few:.3f}", f"{many:.3f}"] for name, (few, many) in times.items()]
    figures.append(Figure("Time to refuse an answer of 55 MB", [refusal], unit=" s"))
    return Findings(figures, [["CPU seconds for", "As named", "Ten times that"], *rows])


async def _step_seconds(worker: ScriptedWorker, megabytes: int) -> float:
    """The worker's CPU time, with that of the stand-in provider in the same process."""
    worker.provider.script("x" * (megabytes * 10**6))
    began = time.process_time()
    expect("The answer's length", await (await worker.start_step()).result(), megabytes * 10**6)
    return time.process_time() - began


async def _refusal_seconds(worker: ScriptedWorker) -> float:
    worker.provider.script("x" * 55_000_000)
    began = time.perf_counter()
    try:
        await (await worker.start_step()).result()
    except WorkflowFailureError as error:
        if InvalidRequest.find(error):
            return time.perf_counter() - began
    raise BenchmarkError("An answer of 55 MB was not refused.")


def _reading_seconds(api: str, chunks: list[bytes]) -> float:
    """The best of three. `timeit` pauses the garbage collector, whose time depends on the whole process."""

    def read() -> None:
        reader = ReplyReader(api, _TARGET)
        for chunk in chunks:
            reader.feed(chunk)
        expect("The stream's reading", type(reader.reply({})), Reply)

    return min(timeit.repeat(read, timer=time.process_time, repeat=3, number=1))


def _sse(events: Iterable[Json]) -> list[bytes]:
    return [f"data: {json.dumps(event)}\n\n".encode() for event in events]


def _chat(deltas: Iterable[Json]) -> list[bytes]:
    choices: list[Json] = [*({"delta": delta} for delta in deltas), {"finish_reason": "stop"}]
    return _sse({"choices": [choice]} for choice in choices)


def _piece(arguments: str, index: int = 0, call_id: str = "") -> Json:
    return {
        "tool_calls": [{"index": index, "id": call_id, "function": {"name": "f", "arguments": arguments}}]
    }


def _repeated_name(size: int) -> list[bytes]:
    return _chat([_piece('{"code": "', call_id="call"), *[_piece("if (a) { b() }")] * size, _piece('"}')])


def _reasoning(size: int) -> list[bytes]:
    return _chat([{"reasoning_details": [{"type": "reasoning.text", "text": "Let me see. " * 20}]}] * size)


def _tool_calls(size: int) -> list[bytes]:
    return _chat(_piece("{}", n, f"call-{n}") for n in range(size))


def _long_line(size: int) -> list[bytes]:
    whole = b"".join(_chat([{"content": "x" * 1000 * size}]))
    return [whole[at : at + 100] for at in range(0, len(whole), 100)]


def _output_items(size: int) -> list[bytes]:
    items = [{"type": "function_call", "id": f"fc{n}", "call_id": f"c{n}", "name": "f"} for n in range(size)]
    done = ({"type": "response.output_item.done", "output_index": n, "item": i} for n, i in enumerate(items))
    return _sse([*done, {"type": "response.completed", "response": {"output": items}}])


def _citations(size: int) -> list[bytes]:
    cite = {"type": "content_block_delta", "index": 0, "delta": {"citation": {"cited_text": "a"}}}
    return _sse([*[cite] * size, {"type": "message_stop"}])


_STREAMS: dict[str, tuple[str, Callable[[int], list[bytes]]]] = {
    "1,000 chunks that repeat a tool's name": ("chat_completions", _repeated_name),
    "1,000 chunks of `reasoning_details`": ("chat_completions", _reasoning),
    "1,000 tool calls": ("chat_completions", _tool_calls),
    "a line of 1 MB in small pieces": ("chat_completions", _long_line),
    "1,000 output items": ("responses", _output_items),
    "1,000 citations": ("messages", _citations),
}
