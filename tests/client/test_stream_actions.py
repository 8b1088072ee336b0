"""What a stream costs in Temporal's actions, and how its few batches are made smooth."""

import asyncio
import time
from datetime import timedelta

import pytest

from benchmarks import billed
from stepmeter import invoke, read_stream, stream_invoke
from stepmeter.client.pacing import Arrival, paced
from stepmeter.core.results import StreamEvent
from stepmeter.dev.temporal import FAST_DYNAMIC_CONFIG, LocalTemporal
from stepmeter.testing import Answer
from tests.jobs import GPT, Ask, AskThenWait, Job
from tests.runner import until

TEXT = " ".join(f"w{n}" for n in range(500))


@pytest.fixture(scope="module")
def stepmeter_temporal():
    """A server of its own, so that what other tests have left running is not counted."""
    with LocalTemporal(ui=False, dynamic_config=FAST_DYNAMIC_CONFIG) as temporal:
        yield temporal


async def actions_since(temporal, before):
    await asyncio.sleep(1.5)  # The server publishes its counters once a second.
    spent = billed.actions(temporal) - before
    return {kind: count for kind, count in spent.items() if "Schedule" not in kind or "Activity" in kind}


@pytest.mark.parametrize("way", ["stream_invoke", "llm_step"])
async def test_ten_seconds_of_fifty_tokens_use_at_most_forty_actions(
    runner, stand_in, stepmeter_temporal, way
):
    await invoke(runner.client, "Warm up", model=GPT, organization_id="acme")
    await actions_since(stepmeter_temporal, billed.actions(stepmeter_temporal))
    stand_in.script(Answer(TEXT, chunk_delay=timedelta(milliseconds=20)))
    before, began = billed.actions(stepmeter_temporal), time.monotonic()

    if way == "stream_invoke":
        stream = stream_invoke(runner.client, "Write", model=GPT, organization_id="acme")
    else:
        stream = read_stream(runner.client, (await runner.start(Ask, Job(options={"stream": True}))).id)
    texts = [event.text async for event in stream]
    seconds = time.monotonic() - began

    spent = await actions_since(stepmeter_temporal, before)
    assert "".join(texts) == TEXT
    # A busy machine makes the stream last longer, and each further second may use its share.
    assert 2 < sum(spent.values()) <= 40 + 4 * max(seconds - 11, 0), spent


async def test_a_reader_does_not_poll_a_run_that_has_started_no_streamed_step(runner, books, monkeypatch):
    handle = await runner.start(AskThenWait, Job())
    await until(books.journal)
    real, queries = type(handle).query, []
    monkeypatch.setattr(type(handle), "query", lambda *args, **more: queries.append(1) or real(*args, **more))

    reading = asyncio.ensure_future(anext(read_stream(runner.client, handle.id), None))
    await until(lambda: queries)
    await asyncio.sleep(1)
    await handle.signal(AskThenWait.finish)

    assert await reading is None
    # It asks as it begins, for the run's one step, and when the run has closed.
    assert len(queries) <= 3


def text(words, seconds):
    return Arrival(StreamEvent(kind="text", step=1, text=words), seconds)


async def test_a_batch_is_spread_word_by_word_and_the_end_waits_for_nothing():
    may_end = asyncio.Event()

    async def batches():
        yield [text("Dear Ann,", 0), text(" thank you for your letter", 3600)]
        await may_end.wait()
        yield [Arrival(StreamEvent(kind="end", step=1))]

    seen = []
    async for event in paced(batches()):
        seen.append(event.text or event.kind)
        if event.text == " you":
            may_end.set()

    assert seen == ["Dear Ann,", " thank", " you", " for your letter", "end"]


async def test_closing_a_reader_stops_its_polling():
    stopped = []

    async def batches():
        try:
            yield [text("Dear", 0)]
            await asyncio.Event().wait()
        finally:
            stopped.append(True)

    events = paced(batches())
    await anext(events)
    await events.aclose()

    assert stopped == [True]
