"""Streamed steps, and their readers."""

import asyncio
import sys
import threading
from datetime import timedelta

import pytest
from temporalio import workflow
from temporalio.contrib.workflow_streams import WorkflowStream, WorkflowStreamClient

from stepmeter import ProviderError, QuotaExceeded, read_stream
from stepmeter.testing import Answer, Failure
from tests.books import spend
from tests.jobs import CLAUDE, GPT, Ask, AskThenWait, Job, ask
from tests.runner import events, until

STREAMED = {"stream": True, "heartbeat_timeout": 2}


def shown(stream):
    """What a reader that obeys the events ends up showing: (text, how it ended) for each step."""
    steps = {}
    for event in stream:
        text = steps.get(event.step, ("",))[0]
        steps[event.step] = ("" if event.kind == "restart" else text + event.text, event.kind)
    return list(steps.values())


async def read(runner, handle, on_event=lambda event: None):
    stream = []
    async for event in read_stream(runner.client, handle.id, run_id=handle.result_run_id):
        stream.append(event)
        on_event(event)
    return stream


READER = """
import asyncio, sys
from temporalio.client import Client
from stepmeter import read_stream
async def main():
    async for event in read_stream(await Client.connect(sys.argv[1]), sys.argv[2]):
        print(event.kind, event.summary, event.text, flush=True)
asyncio.run(main())
"""


async def test_another_process_reads_the_text_while_the_step_runs(
    runner, stand_in, books, stepmeter_temporal
):
    gate = threading.Event()
    stand_in.script(Answer("Dear Ann", stream_gate=gate))
    handle = await runner.start(Ask, Job(options={"stream": True, "summary": "Reply"}))
    reader = await asyncio.create_subprocess_exec(
        sys.executable, "-c", READER, stepmeter_temporal.address, handle.id, stdout=asyncio.subprocess.PIPE
    )

    assert (await reader.stdout.readline()).split() == [b"text", b"Reply", b"Dear"]
    assert books.journal() == []
    gate.set()
    rest, _ = await reader.communicate()

    assert rest.split() == [b"text", b"Reply", b"Ann", b"end", b"Reply"]
    assert (await handle.result())[0].text == "Dear Ann"
    assert books.counters() == (1, 0)


@pytest.mark.parametrize("options", [{}, {"fallbacks": [CLAUDE]}])
async def test_a_retry_or_fallback_tells_the_reader_to_start_over(runner, stand_in, books, options):
    gate = threading.Event()
    stand_in.script(Answer("Wrong way round", stream_gate=gate, cut_after_chunks=2), "The right way")
    handle = await runner.start(Ask, Job(options={"stream": True, **options}, attempts=1 if options else 2))

    stream = await read(runner, handle, lambda event: gate.set())

    assert stream[0].text.strip() == "Wrong"
    assert [event.kind for event in stream].count("restart") == 1
    assert (shown(stream), books.counters()) == ([("The right way", "end")], (1, 0))


async def test_a_stream_that_the_provider_cuts_is_not_charged(runner, stand_in, books):
    stand_in.script(Answer("One two three", cut_after_chunks=2))

    error = await runner.fails(ProviderError, Ask, Job(options=STREAMED, attempts=1), id="cut")

    assert [event.kind async for event in read_stream(runner.client, "cut")][-1] == "failed"
    assert (error.kind, books.journal()) == ("connection", [])


async def test_a_stream_is_guarded_before_its_first_token(runner, meter, stand_in):
    await spend(meter, 100)

    await runner.fails(QuotaExceeded, Ask, Job(options=STREAMED))

    assert stand_in.requests == []


@pytest.mark.parametrize("end", ["cancel", "terminate"])
async def test_a_stream_that_the_caller_stops_after_its_first_token_is_charged(runner, stand_in, books, end):
    stand_in.script(Answer("One two", stream_gate=threading.Event()))
    handle = await runner.start(Ask, Job(options=STREAMED))
    await until(lambda: events(handle, "workflow_execution_signaled"))

    await getattr(handle, end)()

    [entry] = await until(books.journal)
    assert (entry["credits"], entry["cost_is_estimated"], entry["answer"]) == (1, True, None)
    assert shown(await read(runner, handle))[0][1] == "failed"


@pytest.mark.stepmeter(enforcement="strict")
async def test_a_stream_cancelled_before_its_first_token_is_free(runner, stand_in, books):
    stand_in.script(Answer("One two", gate=threading.Event()))
    handle = await runner.start(Ask, Job(options=STREAMED))
    await until(lambda: stand_in.requests)

    await handle.cancel()

    await until(lambda: not books.holds())
    assert books.journal() == []


@pytest.mark.stepmeter(enforcement="strict")
async def test_a_stream_that_times_out_is_free(runner, stand_in, books):
    stand_in.script(Answer("One two", stream_gate=threading.Event()))
    job = Job(options={**STREAMED, "schedule_to_close_timeout": 2}, attempts=1)

    assert (await runner.fails(ProviderError, Ask, job)).kind == "timeout"

    await until(lambda: not books.holds())
    assert books.journal() == []


async def test_history_grows_with_batches_not_tokens(runner, stand_in):
    text = " ".join(f"w{n}" for n in range(3000))
    stand_in.script(Answer(text, chunk_delay=timedelta(microseconds=1)))
    handle = await runner.start(Ask, Job(options={"stream": True}))

    assert shown(await read(runner, handle)) == [(text, "end")]
    assert len(await events(handle, "workflow_execution_signaled")) < 100


@workflow.defn
class Chat:
    @workflow.run
    async def run(self, turns: int) -> None:
        await workflow.sleep(0.1)
        await asyncio.gather(*(ask(Job(prompt=f"{turns}{side}", options={"stream": True})) for side in "ab"))
        if turns > 1:
            workflow.continue_as_new(turns - 1)


async def test_a_reader_follows_parallel_steps_and_continue_as_new_live_or_late(serve, stand_in):
    stand_in.responder = lambda request: f"Answer to {request.prompt}"
    runner = await serve(Chat)
    handle = await runner.start(Chat, 2)

    for _ in ("live", "late"):
        expected = [(f"Answer to {name}", "end") for name in ("1a", "1b", "2a", "2b")]
        assert sorted(shown(await read(runner, handle))) == expected


async def test_a_workflow_without_streamed_steps_reads_as_empty(runner, books):
    handle = await runner.start(AskThenWait, Job())
    reading = asyncio.create_task(read(runner, handle))
    await until(books.journal)

    await handle.signal(AskThenWait.finish)

    assert await reading == []


@workflow.defn
class WithOwnStream:
    def __init__(self):
        self.stream = WorkflowStream()

    @workflow.run
    async def run(self) -> None:
        self.stream.topic("progress").publish("started")
        await ask(Job(options={"stream": True, "model": GPT}))


async def test_steps_share_a_stream_that_the_user_made(serve, stand_in):
    stand_in.script(Failure(500), "Hello there")
    runner = await serve(WithOwnStream)
    handle = await runner.start(WithOwnStream)
    await handle.result()

    assert shown(await read(runner, handle)) == [("Hello there", "end")]
    assert [item.data async for item in WorkflowStreamClient(handle).subscribe("progress")] == ["started"]
