"""A large answer is fetched once. One that cannot be delivered is a catchable error, and is free."""

import asyncio
import secrets
import zlib
from collections.abc import Sequence
from datetime import timedelta

import openai
import pytest
from temporalio import activity, workflow
from temporalio.api.common.v1 import Payload
from temporalio.client import Client
from temporalio.common import RawValue
from temporalio.converter import DataConverter, ExternalStorage, PayloadCodec

from stepmeter import (
    InvalidRequest,
    StepmeterPlugin,
    bill_to,
    embed_step,
    invoke,
    llm_step,
    metered,
    read_stream,
)
from stepmeter.activities import history, requests
from stepmeter.activities.caller import ActivityCaller
from stepmeter.db import steps
from stepmeter.dev.temporal import FAST_DYNAMIC_CONFIG, LocalTemporal
from stepmeter.testing import RawReply
from tests.jobs import GPT
from tests.runner import reset, until
from tests.worker.test_converters import Scrambler, Shelf

MB = 1_000_000
# Stands for a server with a lower limit, so that the answers of these tests can be small.
small_history = pytest.mark.stepmeter(max_history_bytes=5 * MB)


@metered
@activity.defn
async def draw(size: int) -> str:
    return "x" * size


async def length_of(kind, size):
    """The answer's length, or -1 if it could not be delivered."""
    try:
        if kind == "own":
            return len(
                await workflow.execute_activity(draw, size, start_to_close_timeout=timedelta(minutes=1))
            )
        if kind == "embedding":
            return len((await embed_step(["a"], model="openai:text-embedding-3-small")).vectors[0])
        return len(
            (await llm_step(str(size), model=GPT, local=kind == "local", stream=kind == "stream")).text
        )
    except InvalidRequest as error:
        assert "cannot be delivered, so it was not charged" in error.message
        return -1


@workflow.defn(sandboxed=False)
class Lengths:
    @workflow.run
    async def run(self, kind: str, sizes: list[int]) -> list[int]:
        with bill_to("acme"):
            if kind.endswith("at once"):
                return sorted(await asyncio.gather(*(length_of(kind.split()[0], size) for size in sizes)))
            if kind == "until refused":
                lengths = []
                while sizes and -1 not in lengths:
                    lengths.append(await length_of(kind, sizes.pop()))
                return lengths
            return [await length_of(kind, size) for size in sizes]


@pytest.fixture(autouse=True)
def answers_of_the_size_asked_for(stand_in):
    stand_in.responder = lambda request: "x" * int(request.prompt)


def counted(monkeypatch, module, name):
    real, calls = getattr(module, name), []
    monkeypatch.setattr(module, name, lambda *args: calls.append(args) or real(*args))
    return calls


async def test_a_long_answer_is_fetched_once_for_all_its_parts_also_after_a_reset(serve, monkeypatch):
    fetches, histories = counted(monkeypatch, steps, "kept_answer"), counted(monkeypatch, history, "events")
    runner = await serve(Lengths)
    handle = await runner.start(Lengths, "step", [2 * MB])
    assert (await handle.result(), len(fetches)) == ([2 * MB], 1)

    assert await (await reset(runner, handle, 1)).result() == [2 * MB]
    assert (len(fetches), len(histories)) == (2, 2)


async def test_an_answer_of_55_mb_is_refused_at_the_first_attempt(runner, stand_in, books):
    with pytest.raises(InvalidRequest, match=r"55,000,\d+ bytes and cannot be delivered"):
        await invoke(runner.client, str(55 * MB), model=GPT, organization_id="acme")

    assert (len(stand_in.requests), books.journal()) == (1, [])
    assert len(books.sql("SELECT * FROM stepmeter.uncharged_calls")) == 1


@small_history
@pytest.mark.parametrize("kind", ["step", "local", "own"])
async def test_an_answer_that_would_overfill_the_history_is_free_and_the_run_goes_on(serve, books, kind):
    runner = await serve(Lengths, activities=[draw])

    assert await runner.run(Lengths, kind, [2 * MB, 3 * MB, 10]) == [2 * MB, -1, 10]
    assert sum(books.counters()) == 2


@small_history
async def test_so_are_a_stream_and_an_embedding(serve, stand_in, books):
    runner = await serve(Lengths)
    handle = await runner.start(Lengths, "stream", [5 * MB])
    assert [event.kind async for event in read_stream(runner.client, handle.id)][-1] == "failed"
    stand_in.script(RawReply({"data": [{"embedding": "AAAA" * 1_600_000}]}))

    assert await handle.result() == await runner.run(Lengths, "embedding", [0]) == [-1]
    assert books.journal() == []


@small_history
@pytest.mark.parametrize("slots", [1, 10])
async def test_answers_that_come_together_share_the_room(serve, books, slots):
    runner = await serve(Lengths, max_concurrent_activities=slots)

    assert await runner.run(Lengths, "at once", [1_400_000] * 5) == [-1, -1, 1_400_000, 1_400_000, 1_400_000]
    assert sum(books.counters()) == 3


@small_history
async def test_a_metered_result_takes_only_the_room_that_it_has_in_the_history(serve):
    """The journal keeps it in base64, which is a third larger."""
    runner = await serve(Lengths, activities=[draw])

    assert await runner.run(Lengths, "own at once", [MB] * 4) == [MB] * 4


@workflow.defn(sandboxed=False)
class StepBesideSdkCall:
    @workflow.run
    async def run(self) -> list[int]:
        with bill_to("acme"):
            call = workflow.execute_activity("sdk_call", start_to_close_timeout=timedelta(minutes=1))
            return list(await asyncio.gather(length_of("step", MB), call))


@pytest.mark.stepmeter(max_history_bytes=5 * MB, meter_sdk_calls=True)
async def test_the_answer_of_an_sdk_call_takes_no_room(serve, stand_in, books, monkeypatch):
    """The journal keeps it for its activity's retry, but it never enters the history."""
    # The journal would compress a text that repeats itself.
    stand_in.responder = lambda request: secrets.token_urlsafe(int(request.prompt) * 3 // 4)
    real = steps.track

    async def track(database, entry, answer=b""):
        if "room" in entry:
            await until(books.journal)
        return await real(database, entry, answer)

    @activity.defn
    async def sdk_call() -> int:
        async with openai.AsyncOpenAI(base_url=stand_in.env["OPENAI_BASE_URL"], api_key="sk-test") as client:
            return len((await client.responses.create(model="gpt-6-luna", input=str(4 * MB))).output_text)

    monkeypatch.setattr(steps, "track", track)
    runner = await serve(StepBesideSdkCall, activities=[sdk_call])

    assert await runner.run(StepBesideSdkCall) == [MB, 4 * MB]
    assert sum(books.counters()) == 2


@pytest.fixture(scope="module")
def strict_temporal():
    """A server that terminates a run at 2 MB or 400 events."""
    limits = {"limit.historySize.error": 2 * MB, "limit.historyCount.error": 400}
    with LocalTemporal(ui=False, dynamic_config={**FAST_DYNAMIC_CONFIG, **limits}) as temporal:
        yield temporal


@pytest.mark.stepmeter(max_history_bytes=2 * MB, max_history_events=400)
@pytest.mark.parametrize(
    ("kind", "sizes"),
    [("at once", [90_000] * 30), ("own at once", [90_000] * 30), ("until refused", [10] * 100)],
    ids=["many small answers", "many small results", "events"],
)
async def test_temporal_terminates_no_run_for_the_answers_that_it_was_charged_for(
    serve, meter, strict_temporal, books, kind, sizes
):
    client = await Client.connect(strict_temporal.address, plugins=[StepmeterPlugin(meter)])
    runner = await serve(Lengths, activities=[draw], client=client)

    lengths = await runner.run(Lengths, kind, sizes)

    assert set(lengths) == {-1, sizes[0]}
    assert sum(books.counters()) == lengths.count(sizes[0]) >= 10


@small_history
async def test_two_workers_cannot_take_the_same_room(serve, books, monkeypatch):
    """Both answers have passed every check that a worker makes alone, before either is charged."""
    real, both = steps.track, asyncio.Barrier(2)

    async def track(*arguments):
        await both.wait()
        return await real(*arguments)

    monkeypatch.setattr(steps, "track", track)
    runner = await serve(Lengths)

    assert await runner.run(Lengths, "at once", [3 * MB] * 2) == [-1, 3 * MB]
    assert sum(books.counters()) == len(books.sql("SELECT * FROM stepmeter.uncharged_calls")) == 1


@small_history
async def test_a_step_that_a_busy_worker_begins_late_sees_the_answers_from_before(serve, books, monkeypatch):
    real, arrivals = requests.of_call, []

    async def of_call(*arguments):
        arrivals.append(arguments)
        if len(arrivals) > 1:
            await until(books.journal)
            await asyncio.sleep(0.5)
        return await real(*arguments)

    monkeypatch.setattr(requests, "of_call", of_call)
    runner = await serve(Lengths)

    assert await runner.run(Lengths, "at once", [3 * MB] * 2) == [-1, 3 * MB]


async def test_an_answer_that_is_delivered_before_a_slow_charge_ends_is_charged_without_room_too(
    serve, books, monkeypatch
):
    real, is_delivered = steps.track, asyncio.Event()

    async def track(database, entry, answer=b""):
        if "room" in entry:
            await is_delivered.wait()
            entry["room"]["left_bytes"] = -1
        return await real(database, entry, answer)

    monkeypatch.setattr(steps, "track", track)
    monkeypatch.setattr(ActivityCaller, "seconds_left", lambda _: 0.01)
    runner = await serve(Lengths)

    assert await runner.run(Lengths, "step", [MB]) == [MB]
    is_delivered.set()
    assert sum(books.counters()) == 1


async def test_small_answers_are_not_weighed_against_each_other(serve, monkeypatch):
    tracks = counted(monkeypatch, steps, "track")
    runner = await serve(Lengths)

    assert await runner.run(Lengths, "at once", [10_000] * 20) == [10_000] * 20
    assert ["room" in entry for _, entry, _ in tracks] == [False] * 20


async def test_a_reader_does_not_copy_a_long_answer_into_the_history(serve):
    runner = await serve(Lengths)
    handle = await runner.start(Lengths, "stream", [6 * MB])

    assert sum([len(event.text) async for event in read_stream(runner.client, handle.id)]) == 6 * MB
    # The answer itself, and at most four copies of the million characters that are streamed.
    assert (await handle.describe()).raw_info.history_size_bytes < 10.2 * MB


class Squeezer(PayloadCodec):
    async def encode(self, payloads):
        squeezed = (zlib.compress(each.SerializeToString()) for each in payloads)
        return [Payload(metadata={"encoding": b"zlib"}, data=data) for data in squeezed]

    async def decode(self, payloads):
        return [Payload.FromString(zlib.decompress(each.data)) for each in payloads]


@small_history
@pytest.mark.parametrize(
    ("converter", "size", "length"),
    [
        (DataConverter(payload_codec=Scrambler()), 4 * MB, -1),
        (DataConverter(payload_codec=Squeezer()), 6 * MB, 6 * MB),
        (DataConverter(external_storage=ExternalStorage(drivers=[Shelf()])), 6 * MB, 6 * MB),
    ],
    ids=["base64", "compression", "external storage"],
)
async def test_what_counts_is_the_size_that_the_converter_leaves(
    serve, meter, stepmeter_temporal, books, converter, size, length
):
    options = {"plugins": [StepmeterPlugin(meter)], "data_converter": converter}
    runner = await serve(Lengths, client=await Client.connect(stepmeter_temporal.address, **options))

    assert await runner.run(Lengths, "step", [size]) == [length]
    assert sum(books.counters()) == (length > 0)


@workflow.defn(sandboxed=False)
class DrawByAnotherName:
    @workflow.run
    async def run(self, size: int) -> int:
        with bill_to("acme"):
            return len(
                await workflow.execute_activity("doodle", size, start_to_close_timeout=timedelta(minutes=1))
            )


async def test_a_result_past_the_payload_limit_is_free_if_its_caller_cannot_read_parts(serve, books):
    """The workflow does not know that a dynamic activity is metered."""

    @metered
    @activity.defn(dynamic=True)
    async def anything(arguments: Sequence[RawValue]) -> str:
        return "x" * activity.payload_converter().from_payload(arguments[0].payload)

    runner = await serve(DrawByAnotherName, activities=[anything])

    assert await runner.run(DrawByAnotherName, 1_900_000) == 1_900_000
    assert "payload limit" in (await runner.fails(InvalidRequest, DrawByAnotherName, 3 * MB)).message
    assert sum(books.counters()) == 1


@pytest.mark.stepmeter(tracking=False)
async def test_without_tracking_an_answer_must_fit_one_payload(runner):
    assert len((await invoke(runner.client, str(MB), model=GPT, organization_id="acme")).text) == MB
    with pytest.raises(InvalidRequest, match="too many for Temporal's payload limit"):
        await invoke(runner.client, str(2 * MB), model=GPT, organization_id="acme")
