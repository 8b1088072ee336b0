"""What a refused SDK call does to its activity."""

import threading
import time
from datetime import timedelta

import pytest
from temporalio import activity
from temporalio.client import WorkflowFailureError
from temporalio.exceptions import ApplicationError, CancelledError

from stepmeter import QuotaExceeded
from tests.books import spend
from tests.integrations.calls import RunsActivity, Work, ask, create
from tests.runner import until

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)


@pytest.mark.parametrize("handling", ["none", "quoted", "local", "group", "own error"])
async def test_a_refusal_ends_the_activity_at_its_first_attempt(serving, sdk, meter, stand_in, handling):
    await spend(meter, 100)
    attempts = []

    async def work():
        attempts.append(activity.info().attempt)
        try:
            await ask(sdk("messages"), "messages")
        except Exception as error:
            if handling == "none":
                raise
            if handling == "group":
                raise ExceptionGroup("All models failed", [error]) from None
            if handling == "own error":
                raise ApplicationError("Sorry", type="Mine", non_retryable=True) from error
            said = str(error)
        raise RuntimeError(f"No answer: {said}")

    with pytest.raises(WorkflowFailureError) as failure:
        await (await serving(work)).run(RunsActivity, Work(local=handling == "local"))

    assert (QuotaExceeded.find(failure.value).used, attempts, stand_in.requests) == (100, [1], [])
    ended_with = failure.value.cause if handling == "local" else failure.value.cause.cause
    assert ended_with.type == ("Mine" if handling == "own error" else "QuotaExceeded")


async def test_a_blocking_activity_that_outlived_a_refusal_can_be_cancelled(serving, sdk, meter):
    await spend(meter, 100)
    is_refused = threading.Event()

    def work():
        with pytest.raises(QuotaExceeded):
            create(sdk(sync=True), "chat")
        is_refused.set()
        while True:
            activity.heartbeat()
            time.sleep(0.02)

    runner = await serving(work, max_heartbeat_throttle_interval=timedelta(milliseconds=50))
    handle = await runner.start(RunsActivity, Work())
    await until(is_refused.is_set)
    await handle.cancel()

    with pytest.raises(WorkflowFailureError) as failure:
        await handle.result()
    assert isinstance(failure.value.cause, CancelledError)


async def test_a_wrapped_refusal_is_final_although_a_later_call_was_admitted(serving, sdk, meter):
    await spend(meter, 100)
    await meter.credentials("acme").set_key("anthropic", "sk-their-own-key")
    attempts = []

    async def work():
        attempts.append(activity.info().attempt)
        try:
            await ask(sdk())
        except QuotaExceeded as error:
            await ask(sdk("messages"), "messages")
            raise RuntimeError("One of two failed") from error

    await (await serving(work)).fails(QuotaExceeded, RunsActivity, Work())

    assert attempts == [1]


@pytest.mark.parametrize("when", ["afterwards", "while handling it", "asking for a pause"])
async def test_an_activity_that_outlives_a_refusal_is_retried_for_its_own_error(serving, sdk, meter, when):
    await spend(meter, 100)

    async def work():
        if activity.info().attempt > 1:
            return "From the cache"
        try:
            await ask(sdk())
        except QuotaExceeded as refusal:
            if when == "while handling it":
                raise ConnectionError("The cache is away")  # noqa: B904
            if when == "asking for a pause":
                raise ApplicationError("Later", next_retry_delay=timedelta(milliseconds=10)) from refusal
        raise ConnectionError("The cache is away")

    assert await (await serving(work)).run(RunsActivity, Work()) == ["From the cache"]
