"""`@metered` on every way to write and to start an activity."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest
from temporalio import activity, workflow
from temporalio.client import Client
from temporalio.common import HeaderCodecBehavior, RawValue, RetryPolicy

from stepmeter import ConfigurationError, StepmeterPlugin, bill_to, metered
from tests.runner import until
from tests.worker.test_converters import SCRAMBLING

OPTIONS = {"start_to_close_timeout": timedelta(seconds=30), "retry_policy": RetryPolicy(maximum_attempts=2)}


def logged(function):
    @functools.wraps(function)
    async def wrapper():
        return await function()

    return wrapper


def carelessly_logged(function):
    async def wrapper() -> str:
        return await function()

    return wrapper


@activity.defn(name="on-call")
class OnCall:
    @metered
    async def __call__(self) -> str:
        return "Done"


@metered
@activity.defn(name="above-class")
class AboveClass:
    def __call__(self) -> str:
        return "Done"


@activity.defn(name="below-class")
@metered
class BelowClass:
    async def __call__(self) -> str:
        return "Done"


class Base:
    @metered
    async def __call__(self) -> str:
        return "Done"


@activity.defn(name="inherited")
class Inherited(Base):
    pass


class Holder:
    @metered
    @staticmethod
    @activity.defn(name="static")
    async def static() -> str:
        return "Done"

    @classmethod
    @activity.defn(name="of-class")
    @metered
    async def of_class(cls) -> str:
        return "Done"

    @activity.defn(name="bound")
    async def bound(self) -> str:
        return "Done"


@activity.defn(name="wrapped")
@logged
@metered
async def wrapped() -> str:
    return "Done"


@activity.defn(name="wrapped-carelessly")
@carelessly_logged
@metered
async def wrapped_carelessly() -> str:
    return "Done"


@metered
async def plain(word: str) -> str:
    return word


@metered
@activity.defn(dynamic=True)
async def anything(arguments: Sequence[RawValue]) -> str:
    return "Done"


def made_by_a_factory():
    @activity.defn(name="made")
    @metered
    async def made() -> str:
        return "Done"

    return made


FORMS = {
    "on-call": OnCall(),
    "above-class": AboveClass(),
    "below-class": BelowClass(),
    "inherited": Inherited(),
    "static": Holder.static,
    "of-class": Holder.of_class,
    "bound": metered(Holder().bound),
    "wrapped": wrapped,
    "wrapped-carelessly": wrapped_carelessly,
    "partial": activity.defn(name="partial")(
        functools.update_wrapper(functools.partial(plain, "Done"), plain, updated=())
    ),
    "made": made_by_a_factory(),
    "dynamic": anything,
}


@workflow.defn(sandboxed=False)
class EachForm:
    @workflow.run
    async def run(self, names: list[str]) -> list[str]:
        with bill_to("acme"):
            starts = (workflow.start_activity, workflow.start_local_activity)
            return [await each for each in [start(name, **OPTIONS) for name in names for start in starts]]


@pytest.mark.parametrize("headers", list(HeaderCodecBehavior))
async def test_every_form_is_charged_whatever_the_codec_does_to_headers(
    serve, meter, stepmeter_temporal, books, headers
):
    options = {"data_converter": SCRAMBLING, "header_codec_behavior": headers}
    client = await Client.connect(stepmeter_temporal.address, plugins=[StepmeterPlugin(meter)], **options)
    with ThreadPoolExecutor(2) as threads:
        activities = {
            "activities": [*FORMS.values()],
            "activity_executor": threads,
            "max_concurrent_activities": 2,
        }
        runner = await serve(EachForm, client=client, **activities)

        assert await runner.run(EachForm, list(FORMS)) == ["Done"] * 2 * len(FORMS)

    assert sorted(entry["model"] for entry in books.journal()) == sorted([*FORMS, *FORMS])
    assert sum(books.counters()) == 2 * len(FORMS)


@activity.defn
async def only_calls() -> str:
    return await plain("Done")


class OnlyCalls:
    @metered
    async def _call(self) -> str:
        return "Done"

    @activity.defn
    async def method(self) -> str:
        return await self._call()


async def test_a_mark_that_would_charge_nothing_is_refused_at_start(serve):
    hidden = activity.defn(carelessly_logged(metered(lambda: None)))
    for each in (only_calls, OnlyCalls().method, hidden):
        with pytest.raises(ConfigurationError, match="no activity"):
            await serve(EachForm, activities=[each])
    with pytest.raises(TypeError, match="each activity"):
        metered(OnlyCalls)


async def test_a_worker_without_the_plugin_is_named_in_the_workflows_log(serve, stepmeter_temporal, caplog):
    bare = await serve(client=await Client.connect(stepmeter_temporal.address), activities=[wrapped])

    await (await serve(Elsewhere)).run(Elsewhere, bare.task_queue)

    assert '"wrapped" came back uncharged' in caplog.text


@workflow.defn(sandboxed=False)
class Elsewhere:
    @workflow.run
    async def run(self, task_queue: str) -> None:
        with bill_to("acme"):
            await workflow.execute_activity(wrapped, task_queue=task_queue, **OPTIONS)


@metered
@activity.defn
async def hands_over() -> str:
    activity.raise_complete_async()


@workflow.defn(sandboxed=False)
class HandOver:
    @workflow.run
    async def run(self) -> None:
        with bill_to("acme"):
            await workflow.execute_activity(hands_over, **OPTIONS)


async def test_an_activity_that_is_completed_elsewhere_says_how_to_charge_it(serve, caplog):
    await (await serve(HandOver, activities=[hands_over])).start(HandOver)

    assert await until(lambda: "track_usage" in caplog.text)
