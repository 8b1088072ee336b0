"""One table of endings, through each of the three ways to make a call."""

import threading
import uuid
from contextlib import nullcontext
from dataclasses import dataclass
from datetime import timedelta

import httpx2
import openai
import pytest
from temporalio import activity, workflow
from temporalio.client import WorkflowFailureError
from temporalio.common import RetryPolicy
from temporalio.worker import Worker

from stepmeter import bill_to, llm_step, metered
from stepmeter.core.background import every
from stepmeter.providers.reader import ReplyReader
from stepmeter.testing import Answer, Failure
from stepmeter.testing.events import events
from tests.books import spend
from tests.integrations.calls import GPT, NO_CERTIFICATES, reply_to
from tests.runner import Runner, until

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True, enforcement="strict")


@dataclass(frozen=True)
class Case:
    reply: str
    """What the provider does."""
    then: str | None
    """What happens to the call while the provider stalls."""
    credits: int
    metered_credits: int | None = None
    """If it differs. A `@metered` activity has no stream that Stepmeter could see, only its result."""


ENDINGS = {
    "answered": Case("answers", None, 1),
    "refused by the guard": Case("is not asked", None, 0),
    "failed at the provider": Case("fails", None, 0),
    "cut by the provider": Case("cuts", None, 0),
    "cancelled before the first token": Case("stalls at once", "cancel", 0),
    "cancelled during reasoning": Case("stalls in reasoning", "cancel", 1, metered_credits=0),
    "cancelled after the first word": Case("stalls after a word", "cancel", 1, metered_credits=0),
    "its worker stops after the first word": Case("stalls after a word", "stop the worker", 0),
    "timed out after the first word": Case("stalls after a word", "time out", 0),
    "answered after the last timeout": Case("stalls at once", "time out, then answer", 0),
}


@workflow.defn(sandboxed=False)
class Calls:
    @workflow.run
    async def run(self, way: str, seconds: float) -> None:
        options = {
            "start_to_close_timeout": timedelta(seconds=seconds),
            "retry_policy": RetryPolicy(maximum_attempts=1),
            "cancellation_type": workflow.ActivityCancellationType.WAIT_CANCELLATION_COMPLETED,
        }
        with bill_to("acme"):
            if way == "llm_step":
                beats = timedelta(seconds=8)
                await llm_step("Hi", model=f"openai:{GPT}", stream=True, heartbeat_timeout=beats, **options)
            else:
                await workflow.execute_activity(f"ends_as_{way}", **options)


@pytest.fixture
def stepmeter_settings(stepmeter_settings):
    chat = stepmeter_settings.providers["openai"].model_copy(update={"api": "chat_completions"})
    return stepmeter_settings.model_copy(update={"providers": {"openai": chat}})


@pytest.fixture
def first_token(monkeypatch):
    """It is set once a worker has read a token. The stand-in can also stall after a word of reasoning."""
    seen, feed = threading.Event(), ReplyReader.feed

    def watched(reader, chunk):
        deltas = feed(reader, chunk)
        if b"One" in chunk or b"Hmm" in chunk:
            seen.set()
        return deltas

    def stalling_in_reasoning(request, body):
        return (
            each._replace(has_text=each.has_text or b"Hmm" in each.data) for each in events(request, body)
        )

    monkeypatch.setattr(ReplyReader, "feed", watched)
    monkeypatch.setattr("stepmeter.testing.provider.events", stalling_in_reasoning)
    return seen


def scripted(reply, gate):
    return {
        "fails": Failure(400),
        "cuts": Answer("One two three", cut_after_chunks=1),
        "stalls at once": Answer("One two three", gate=gate),
        "stalls in reasoning": Answer("One two three", thinking="Hmm, well.", stream_gate=gate),
        "stalls after a word": Answer("One two three", stream_gate=gate),
    }.get(reply, Answer("One two three"))


def activities(stand_in, first_token, running, *, heartbeats):
    async def stream():
        running.append(True)
        http = httpx2.AsyncClient(verify=NO_CERTIFICATES)
        client = openai.AsyncOpenAI(
            api_key="sk-test", base_url=stand_in.env["OPENAI_BASE_URL"], http_client=http, max_retries=0
        )
        try:
            with every(0.05, activity.heartbeat if heartbeats else lambda: None):
                async with client, await reply_to(client, "chat", stream=True) as chunks:
                    async for chunk in chunks:
                        if "One" in str(chunk) or "Hmm" in str(chunk):
                            first_token.set()
        finally:
            running.pop()

    @activity.defn
    async def ends_as_sdk():
        await stream()

    @activity.defn
    @metered(credits=1)
    async def ends_as_metered():
        await stream()

    return [ends_as_sdk, ends_as_metered]


@pytest.mark.parametrize("way", ["llm_step", "metered", "sdk"])
@pytest.mark.parametrize("case", ENDINGS.values(), ids=ENDINGS)
async def test_an_ending_costs_the_same_however_the_call_is_made(
    meter, metered_client, stand_in, books, first_token, case, way
):
    gate, queue, running = threading.Event(), uuid.uuid4().hex, []
    stand_in.responder = lambda request: scripted(case.reply, gate)
    before = (await spend(meter, 100)).credits if case.reply == "is not asked" else 0
    own = activities(stand_in, first_token, running, heartbeats=case.then != "time out, then answer")
    has_begun = (lambda: stand_in.requests) if case.reply == "stalls at once" else first_token.is_set
    runner, throttle = Runner(metered_client, queue), timedelta(milliseconds=50)

    async with Worker(
        metered_client,
        task_queue=queue,
        workflows=[Calls],
        activities=own,
        max_heartbeat_throttle_interval=throttle,
    ):
        if case.then in ("cancel", "stop the worker"):
            handle = await runner.start(Calls, way, 60)
            await until(has_begun)
            if case.then == "cancel":
                await handle.cancel()
                with pytest.raises(WorkflowFailureError):
                    await handle.result()
        elif case.then:
            seconds = 0.25
            while not has_begun():  # On a slow machine the call needs more time to begin.
                seconds *= 2
                with pytest.raises(WorkflowFailureError):
                    await runner.run(Calls, way, seconds)
            if case.then == "time out, then answer":
                gate.set()
            await until(lambda: not running and not books.holds())
        else:
            with nullcontext() if case.credits else pytest.raises(WorkflowFailureError):
                await runner.run(Calls, way, 60)

    credits = case.metered_credits if way == "metered" and case.metered_credits is not None else case.credits
    assert (sum(books.counters()) - before, books.holds(), await meter.audit()) == (credits, [], [])
    assert bool(stand_in.requests) == (case.reply != "is not asked")
    # The provider report has what the provider had sent when a timeout or a shutdown took the caller away.
    # An `llm_step` that has timed out may be cancelled before its late answer comes, or after.
    if (case.then, way) != ("time out, then answer", "llm_step"):
        saw_a_part = case.then in ("stop the worker", "time out") and way != "metered"
        is_noted = saw_a_part or case.then == "time out, then answer"
        await until(lambda: bool(books.sql("SELECT FROM stepmeter.uncharged_calls")) == is_noted)
