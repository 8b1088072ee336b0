"""A conversation enters the history once, however many turns it has."""

import hashlib
import random
from dataclasses import dataclass
from datetime import timedelta

import pytest
from temporalio import workflow
from temporalio.client import Client
from temporalio.common import RetryPolicy
from temporalio.worker import UnsandboxedWorkflowRunner

from stepmeter import Message, StepmeterPlugin, bill_to, llm_step
from stepmeter.activities import conversations
from stepmeter.core import edits, wire
from stepmeter.workflows.conversations import Conversations
from tests.jobs import GPT
from tests.runner import events, reset

with workflow.unsafe.imports_passed_through():
    from tests.worker.test_converters import SCRAMBLING

pytestmark = pytest.mark.stepmeter(plans={"free": {"credits": 1000}})

TWICE = RetryPolicy(initial_interval=timedelta(milliseconds=10), maximum_attempts=2)


def said(seed, chars=1000):
    return hashlib.shake_128(str(seed).encode()).hexdigest(chars // 2 - 4) + ' "é"\n🦄'


@dataclass
class Talk:
    turns: int
    queues: list[str] | None = None
    """The steps take turns on these."""
    moves_on_at: int | None = None
    window: int = 0
    chars: int = 1000


@workflow.defn
class Chat:
    @workflow.run
    async def run(self, talk: Talk, messages: list[Message]) -> None:
        with bill_to("acme"):
            for turn in range(len(messages) // 2, talk.turns):
                messages.append(Message("user", said(turn, talk.chars)))
                queue = talk.queues and talk.queues[turn % len(talk.queues)]
                result = await llm_step(
                    messages[-talk.window :],
                    model=GPT,
                    system=f"Turn {turn}",
                    task_queue=queue,
                    retry_policy=TWICE,
                )
                messages.append(result.message)
                if turn == talk.moves_on_at:
                    workflow.continue_as_new(args=[talk, messages])


@pytest.fixture(autouse=True)
def echo(stand_in):
    stand_in.responder = lambda request: said(request.prompt)


def texts(request):
    turns = [turn["content"] for turn in request.body["input"]]
    return [each if isinstance(each, str) else each[0]["text"] for each in turns]


def whole(turn, chars=1000):
    """The conversation that the model must see at a turn."""
    return [text for n in range(turn + 1) for text in (said(n, chars), said(said(n, chars)))][:-1]


async def history_bytes(runner, talk):
    handle = await runner.start(Chat, talk, [])
    await handle.result()
    runs = {handle.result_run_id, (await handle.describe()).run_id}
    handles = [runner.client.get_workflow_handle(handle.id, run_id=each) for each in runs]
    return sum([event.ByteSize() for each in handles async for event in each.fetch_history_events()])


async def test_ten_times_the_turns_take_at_most_twelve_times_the_history(serve, stand_in, books):
    runner = await serve(Chat)

    short, long = [await history_bytes(runner, Talk(turns)) for turns in (6, 60)]

    assert long <= 12 * short
    assert texts(stand_in.requests[-1]) == whole(59)
    assert said(0)[:40] not in books.dump()


@pytest.mark.parametrize("hardship", ["several workers", "no caches", "continue-as-new", "sliding window"])
async def test_so_they_do_with_a_codec_and(serve, meter, stepmeter_temporal, stand_in, monkeypatch, hardship):
    plugins = [StepmeterPlugin(meter)]
    client = await Client.connect(stepmeter_temporal.address, data_converter=SCRAMBLING, plugins=plugins)
    options, queues = {}, None
    if hardship == "no caches":
        monkeypatch.setattr(conversations, "_MOST_CHARS", 0)
        options = {"max_cached_workflows": 0, "workflow_runner": UnsandboxedWorkflowRunner()}
    elif hardship == "several workers":
        queues = [(await serve(client=client)).task_queue for _ in range(3)]
    runner = await serve(Chat, client=client, **options)
    window = 9 if hardship == "sliding window" else 0

    short, long = [
        await history_bytes(
            runner, Talk(n, queues, n // 2 if hardship == "continue-as-new" else None, window)
        )
        for n in (3, 30)
    ]

    assert long <= 12 * short
    assert list(map(texts, stand_in.requests[3:])) == [whole(turn)[-window:] for turn in range(30)]
    assert stand_in.requests[-1].body["instructions"] == "Turn 29"


async def test_a_reset_run_goes_on_from_its_history(serve, stand_in, monkeypatch):
    monkeypatch.setattr(conversations, "_MOST_CHARS", 0)
    runner = await serve(Chat)
    first = await runner.start(Chat, Talk(16), [])
    await first.result()

    second = await reset(runner, first, after_answers=13)
    await second.result()

    assert list(map(texts, stand_in.requests[16:])) == [whole(13), whole(14), whole(15)]
    inputs = [
        each.activity_task_scheduled_event_attributes.input
        for each in await events(second, "activity_task_scheduled")
    ]
    assert (len(inputs), max(each.ByteSize() for each in inputs[3:]) < 4000) == (16, True)


async def test_a_conversation_may_outgrow_one_payload(serve, stand_in):
    await (await serve(Chat)).run(Chat, Talk(7, chars=300_000), [])

    assert texts(stand_in.requests[-1]) == whole(6, 300_000)


@pytest.mark.parametrize(
    ("count", "system", "window"), [(60, "Help", 0), (12, "Turn {}", 0), (12, "Help", 9)]
)
def test_conversations_that_take_turns_in_one_run_each_build_on_their_own(count, system, window):
    known, sizes = Conversations(), []
    for turn in range(15):
        for talk in range(count):
            messages = [said((talk, n)) for n in range(2 * turn + 1)][-window:]
            text = wire.dumps({"system": system.format(turn**5), "messages": messages})
            edit, base = known.edit(text) or (text, None)
            known.answered(text, base, reads_edits=True)
            sizes.append(len(wire.dumps(edit)))

    assert max(sizes[-count:]) < 2500


def test_an_edit_gives_back_its_text_whatever_was_changed():
    chance = random.Random(0)
    for _ in range(300):
        parts = [said(chance.randrange(9), chance.choice([10, 70, 900])) for _ in range(chance.randrange(12))]
        base = "".join(parts)
        text = "".join(chance.choice([part, part, "", part[3:], said(chance.random(), 50)]) for part in parts)

        assert edits.applied(edits.edit_between(base, text), base) == text
