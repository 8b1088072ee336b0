"""Users' own activities under the guard and the journal."""

import asyncio
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import timedelta
from decimal import Decimal

import pytest
from temporalio import activity, workflow
from temporalio.client import WorkflowFailureError
from temporalio.common import RetryPolicy
from temporalio.exceptions import ActivityError, ApplicationError, CancelledError

from stepmeter import InvalidRequest, QuotaExceeded, bill_to, metered, run_usage
from tests.books import spend
from tests.runner import until

OPTIONS = {
    "start_to_close_timeout": timedelta(seconds=30),
    "retry_policy": RetryPolicy(initial_interval=timedelta(milliseconds=10), maximum_attempts=2),
}


@dataclass
class Picture:
    url: str


class Studio:
    def __init__(self):
        self.calls = []

    @metered(model="Acme:paint-1", model_type="image", credits=5, cost=Decimal("0.04"))
    @activity.defn
    async def paint(self, subject: str) -> Picture:
        self.calls.append(subject)
        if subject == "broken":
            raise ApplicationError("The easel fell over.")
        if subject == "endless":
            await activity.wait_for_worker_shutdown()
        return Picture("x" * 2_500_000 if subject == "mural" else f"https://pictures.test/{subject}")


@activity.defn(name="transcribe-audio")
@metered
def transcribe() -> None:
    activity.heartbeat()


@workflow.defn
class Paint:
    @workflow.run
    async def run(self, subject: str, local: bool = False) -> tuple[str, int]:
        execute = workflow.execute_local_activity_method if local else workflow.execute_activity_method
        with bill_to("acme", user_id="ann"):
            picture = await execute(Studio.paint, subject, **OPTIONS)
        return picture.url[-20:], run_usage().credits


@pytest.fixture
def studio():
    return Studio()


@pytest.fixture
async def painter(serve, studio):
    return await serve(Paint, Abandon, activities=[studio.paint])


@pytest.mark.parametrize("local", [False, True])
async def test_a_metered_activity_is_charged_and_keeps_its_result_type(painter, books, local):
    assert await painter.run(Paint, "cat", local) == ("://pictures.test/cat", 5)

    [row] = books.rows()
    names = ("user_id", "provider", "model", "model_type", "credits", "cost_usd", "total_tokens")
    assert [row[name] for name in names] == ["ann", "acme", "paint-1", "image", 5, Decimal("0.04"), None]


async def test_it_is_refused_without_room_for_its_whole_price(painter, meter, studio):
    await spend(meter, 96)

    refusal = await painter.fails(QuotaExceeded, Paint, "cat", False)

    assert ("the step needs 5" in str(refusal), studio.calls) == (True, [])


@pytest.mark.stepmeter(enforcement="strict")
async def test_its_own_failure_is_free_and_reaches_the_workflow_as_usual(painter, studio, books):
    with pytest.raises(WorkflowFailureError) as failure:
        await painter.run(Paint, "broken", False)

    assert isinstance(failure.value.cause, ActivityError)
    assert failure.value.cause.cause.message == "The easel fell over."
    assert (len(studio.calls), books.journal(), books.holds()) == (2, [], [])


async def test_a_result_beyond_the_payload_limit_still_arrives(painter, studio, books):
    assert await painter.run(Paint, "mural", False) == ("x" * 20, 5)
    assert (studio.calls, books.counters()) == (["mural"], (5, 0))


@workflow.defn
class Abandon:
    @workflow.run
    async def run(self, at_once: bool) -> bool:
        with bill_to("acme"):
            handle = workflow.start_activity_method(Studio.paint, "endless", **OPTIONS)
        if not at_once:
            await workflow.sleep(0.01)
        handle.cancel()
        try:
            await handle
        except asyncio.CancelledError:
            return True
        except ActivityError as error:
            return isinstance(error.cause, CancelledError)
        return False


@pytest.mark.parametrize("at_once", [False, True])
async def test_its_handle_can_be_cancelled(painter, books, at_once):
    assert await painter.run(Abandon, at_once)
    assert books.journal() == []


@workflow.defn
class Transcribe:
    @workflow.run
    async def run(self) -> None:
        return await workflow.execute_activity("transcribe-audio", **OPTIONS)


async def test_a_sync_activity_with_a_name_of_its_own_costs_the_default(serve, books):
    with ThreadPoolExecutor(2) as threads:
        options = {"activity_executor": threads, "max_concurrent_activities": 2}
        runner = await serve(Transcribe, activities=[transcribe], **options)
        await runner.fails(InvalidRequest, Transcribe)
        with bill_to("acme"):
            assert await runner.run(Transcribe) is None

    [row] = await until(books.rows)
    assert (row["provider"], row["model"], row["credits"]) == ("activity", "transcribe-audio", 1)


@activity.defn
@metered
async def add_up(numbers: list[int]) -> int:
    return sum(numbers)


@workflow.defn
class AddUp:
    @workflow.run
    async def run(self) -> int:
        with bill_to("acme"):
            return await workflow.execute_local_activity(
                add_up, iter([1, 2, 3]), start_to_close_timeout=timedelta(seconds=10)
            )


async def test_an_iterator_reaches_a_local_activity_whole(serve):
    assert await (await serve(AddUp, activities=[add_up])).run(AddUp) == 6


def test_a_wrong_price_is_refused_at_import():
    with pytest.raises(InvalidRequest, match="credits"):
        metered(credits=-1)
    with pytest.raises(InvalidRequest, match="Decimal"):
        metered(cost=0.04)
    with pytest.raises(TypeError, match="keywords"):
        metered("acme:paint")
