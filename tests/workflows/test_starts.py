"""A task or thread has the payer of the line that starts it, be that in a generator or in its reader."""

import asyncio
import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from contextvars import Context, copy_context

import pytest
from anyio.to_thread import run_sync
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse

from stepmeter import bill_to
from tests.workflows.test_generators import who, who_in_a_task, with_block
from tests.workflows.test_web_streams import get


async def in_a_group():
    async with asyncio.TaskGroup() as group:
        task = group.create_task(who_in_a_task())
    return task.result()


async def in_a_given_context():
    return await asyncio.create_task(who_in_a_task(), context=copy_context())


def in_a_pool():
    with ThreadPoolExecutor() as pool:
        return pool.submit(copy_context().run, who).result()


def in_a_thread():
    seen = []
    thread = threading.Thread(target=copy_context().run, args=[lambda: seen.append(who())])
    thread.start()
    thread.join()
    return seen[0]


ON_THREADS = [functools.partial(run, who) for run in (asyncio.to_thread, run_sync, run_in_threadpool)]
STARTS = [who_in_a_task, in_a_group, in_a_given_context, *ON_THREADS]


async def starting(organization, start):
    with bill_to(organization):
        for _ in range(2):
            yield await start()


@pytest.mark.parametrize("start", STARTS)
async def test_two_generators_and_their_reader_each_pay_for_what_they_start(start):
    acme, globex = starting("acme", start), starting("globex", start)

    with bill_to("reader"):
        assert [await anext(acme), await anext(globex), await start()] == ["acme", "globex", "reader"]
    assert [await start(), await anext(acme), await anext(globex)] == ["nobody", "acme", "globex"]
    await acme.aclose()
    await globex.aclose()


@pytest.mark.parametrize("start", STARTS)
async def test_a_generator_that_is_read_from_a_new_task_each_time_pays_for_what_it_starts(start):
    generator = starting("acme", start)

    assert [await asyncio.ensure_future(anext(generator, None)) for _ in range(3)] == ["acme", "acme", None]


@pytest.mark.parametrize("start", [in_a_pool, in_a_thread])
async def test_every_thread_of_a_def_generator_in_a_fastapi_stream_has_its_payer(start):
    def answers():
        with bill_to("acme"):
            for _ in range(3):
                yield start()

    assert await get(lambda: StreamingResponse(answers())) == "acme" * 3


@pytest.mark.parametrize("start", [in_a_pool, in_a_thread])
def test_a_readers_thread_does_not_get_the_payer_of_a_def_generator(start):
    assert [(item, start()) for item in with_block("acme")] == [("acme", "nobody")] * 3


async def test_a_context_that_was_copied_elsewhere_keeps_its_payer():
    with bill_to("globex"):
        copied = copy_context()

    generator = starting("acme", lambda: asyncio.create_task(who_in_a_task(), context=copied))

    assert [each async for each in generator] == ["globex"] * 2


async def test_the_applications_task_factory_goes_on_making_its_tasks():
    loop, made = asyncio.get_running_loop(), []

    def factory(loop, coroutine):
        made.append(coroutine)
        return asyncio.Task(coroutine, loop=loop)

    loop.set_task_factory(factory)
    try:
        payers = [each async for each in starting("acme", who_in_a_task)]
    finally:
        loop.set_task_factory(None)

    assert (payers, len(made)) == (["acme"] * 2, 2)


async def test_the_decorator_covers_a_coroutine_that_another_decorator_hides():
    hidden = bill_to("acme")(lambda: who_in_a_task())

    assert (await hidden(), who()) == ("acme", "nobody")


@pytest.mark.parametrize(
    ("module", "payers"),
    [("litestar.utils.sync", ["acme", "acme"]), ("litestar._kwargs.dependencies", ["acme", "nobody"])],
)
def test_litestar_runs_a_generator_as_a_dependency_only_where_it_resolves_dependencies(module, payers):
    """Litestar's own code calls the code that resumes a lone dependency, so this makes two of its frames."""
    resume = eval("lambda each: (lambda: next(each))()", {"__name__": module})
    generator = with_block("acme")

    assert [Context().run(resume, generator) for _ in range(2)] == payers
    generator.close()
