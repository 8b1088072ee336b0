"""The payer is right in and around every kind of generator, or the use is refused."""

import asyncio
import contextvars
import functools
import inspect
from contextlib import asynccontextmanager

import anyio
import pytest
from anyio.from_thread import start_blocking_portal
from asgiref.sync import async_to_sync, sync_to_async

from stepmeter import InvalidRequest, bill_to, fresh_answers
from stepmeter.workflows.covering import wants_fresh
from stepmeter.workflows.payer import direct_payer
from tests.workflows.generators import ASYNC, SYNC, billed, thrice, who, who_in_a_task, with_block


@pytest.mark.parametrize("make", SYNC)
def test_two_generators_and_their_consumer_each_keep_their_own_payer(make):
    acme, globex = make("acme"), make("globex")

    assert (next(acme), next(globex), who()) == ("acme", "globex", "nobody")
    with bill_to("reader"):
        assert (next(acme), who(), next(globex), who()) == ("acme", "reader", "globex", "reader")
    assert (list(acme), list(globex), who()) == (["acme"], ["globex"], "nobody")


@pytest.mark.parametrize("make", ASYNC)
async def test_two_async_generators_and_their_consumer_each_keep_their_own_payer(make):
    acme, globex = make("acme"), make("globex")

    with bill_to("reader"):
        seen = [(await anext(acme), await anext(globex), who()) for _ in range(2)]

    assert seen == [("acme", "globex", "reader")] * 2
    assert ([each async for each in acme], [each async for each in globex]) == (["acme"], ["globex"])
    assert (who(), await who_in_a_task()) == ("nobody", "nobody")


@pytest.mark.parametrize("make", ASYNC)
async def test_an_abandoned_generator_leaves_no_payer_behind(make):
    async for _ in make("acme"):
        break
    assert who() == "nobody"

    await asyncio.sleep(0.01)  # The event loop closes it, in a task of its own.

    assert await who_in_a_task() == "nobody"


async def test_a_task_that_an_abandoned_generator_started_keeps_its_payer():
    gate = asyncio.Event()

    async def work():
        await gate.wait()
        return who()

    async def start():
        with bill_to("acme"):
            yield asyncio.create_task(work())

    task = await anext(start())
    await asyncio.sleep(0.01)
    gate.set()

    assert await task == "acme"


async def test_a_thread_that_either_of_two_generators_could_have_started_is_refused():
    async def tasks(organization):
        with bill_to(organization):
            while True:
                # The `lambda` hides that the thread is given a context.
                work = functools.partial(lambda context: context.run(who), contextvars.copy_context())
                yield await asyncio.get_running_loop().run_in_executor(None, work)

    acme, globex = tasks("acme"), tasks("globex")
    assert await anext(acme) == "acme"

    with pytest.raises(InvalidRequest, match="Put `@bill_to"):
        await anext(globex)
    await acme.aclose()


def test_a_block_inside_a_generators_block_wins_and_shares_its_budget_in_any_context():
    def ask():
        with bill_to("acme", user_id="ann"):
            return direct_payer()

    def answers():
        with bill_to("acme", budget=5):
            yield ask()
            yield ask()

    generator = answers()
    first, second = (contextvars.copy_context().run(next, generator) for _ in range(2))

    assert first == second
    assert (first["user_id"], list(first["budgets"].values())) == ("ann", [5])


def test_a_decorated_generator_takes_send_throw_and_close():
    seen = []

    @bill_to("acme")
    def talk():
        try:
            seen.append(((yield), who()))
            yield
        except KeyError:
            with bill_to("house"):
                yield who()
                return who()
        finally:
            seen.append(who())

    first, second = talk(), talk()
    next(first), first.send("Hi"), next(second), second.close()

    assert (first.throw(KeyError()), who()) == ("house", "nobody")
    with pytest.raises(StopIteration, match="house"):
        next(first)
    assert seen == [("Hi", "acme"), "acme", "acme"]
    assert inspect.isgeneratorfunction(talk)


async def test_a_decorated_async_generator_takes_send_throw_and_close():
    seen = []

    @bill_to("acme")
    async def talk():
        try:
            seen.append(((yield), who()))
            yield
        except KeyError:
            yield who()
        finally:
            seen.append(await who_in_a_task())

    generator = talk()
    await anext(generator)
    await generator.asend("Hi")

    assert (await generator.athrow(KeyError()), await who_in_a_task()) == ("acme", "nobody")
    await generator.aclose()
    assert seen == [("Hi", "acme"), "acme"]
    assert inspect.isasyncgenfunction(talk)


async def test_a_generator_that_a_decorated_coroutine_returns_has_its_payer():
    async def view():
        return thrice()

    for function in (view, lambda: view()):
        assert (list(await bill_to("acme")(function)()), who()) == (["acme"] * 3, "nobody")


def test_a_generator_that_outlives_the_block_around_it_keeps_only_a_payer_of_its_own():
    with bill_to("outer"):
        plain, own = thrice(), with_block("acme")
        assert (next(plain), next(own)) == ("outer", "acme")

    assert (list(plain), list(own), who()) == (["nobody"] * 2, ["acme"] * 2, "nobody")


async def test_a_context_manager_hands_its_payer_to_its_user():
    @asynccontextmanager
    async def billed_async(organization):
        with billed(organization):
            yield

    async with billed_async("acme"):
        assert (who(), await who_in_a_task()) == ("acme", "acme")
    assert who() == "nobody"


@pytest.fixture
def sync_fixture():
    with bill_to("acme"):
        yield


@pytest.fixture
async def async_fixture():
    with bill_to("acme"):
        yield


def test_a_fixture_hands_its_payer_to_its_test(sync_fixture):
    assert who() == "acme"


async def test_an_async_fixture_hands_its_payer_to_its_test(async_fixture):
    assert who() == "acme"


def test_fresh_answers_covers_a_generator_and_not_its_consumer():
    def in_block():
        with fresh_answers():
            while True:
                yield wants_fresh()

    @fresh_answers()
    def under_decorator():
        while True:
            yield wants_fresh()

    for generator in (in_block(), under_decorator()):
        assert (next(generator), wants_fresh()) == (True, False)
        assert contextvars.Context().run(next, generator)
        generator.close()


@pytest.fixture
def portal():
    """It has an event loop on another thread."""
    with start_blocking_portal() as portal:
        yield portal


@pytest.mark.parametrize("way", ["asyncio", "anyio", "asgiref"])
def test_a_coroutine_on_another_thread_has_the_payer_of_whoever_sent_it(portal, way):
    loop = portal.call(asyncio.get_running_loop)
    ask = {
        "asyncio": lambda: asyncio.run_coroutine_threadsafe(who_in_a_task(), loop).result(),
        "anyio": lambda: portal.call(who_in_a_task),
        "asgiref": lambda: async_to_sync(who_in_a_task)(),
    }[way]

    def answers():
        with bill_to("acme"):
            for _ in range(2):
                yield ask()

    generator = answers()
    assert [contextvars.Context().run(next, generator, None) for _ in range(3)] == ["acme", "acme", None]
    with bill_to("reader"):
        assert [(each, ask()) for each in answers()] == [("acme", "reader")] * 2


async def test_a_generator_on_a_thread_of_anyio_can_call_back_into_the_loop():
    def answers():
        with bill_to("acme"):
            for _ in range(2):
                yield anyio.from_thread.run(who_in_a_task)

    generator = answers()

    assert [await anyio.to_thread.run_sync(next, generator, None) for _ in range(3)] == ["acme", "acme", None]


async def test_sync_to_async_has_the_payer_of_whoever_calls_it():
    async def answers():
        with bill_to("acme"):
            for _ in range(2):
                yield await sync_to_async(who)()

    generator = answers()
    assert [await asyncio.ensure_future(anext(generator, None)) for _ in range(3)] == ["acme", "acme", None]
    with bill_to("reader"):
        assert [(each, await sync_to_async(who)()) async for each in answers()] == [("acme", "reader")] * 2


@pytest.mark.parametrize("make", SYNC)
async def test_a_generator_that_is_read_through_sync_to_async_does_not_cover_its_reader(make):
    generator = make("acme")

    seen = [(await sync_to_async(next)(generator, None), who(), await who_in_a_task()) for _ in range(4)]

    assert seen == [("acme", "nobody", "nobody")] * 3 + [(None, "nobody", "nobody")]


@pytest.mark.parametrize("make", ASYNC)
def test_an_async_generator_that_blocking_code_reads_through_a_portal_keeps_its_payer(portal, make):
    generator = make("acme")

    assert [portal.call(anext, generator, None) for _ in range(4)] == ["acme"] * 3 + [None]


async def test_a_task_that_either_a_generator_or_its_reader_could_have_started_is_refused():
    with bill_to("reader"):
        for _ in with_block("acme"):
            with pytest.raises(InvalidRequest, match="Put `@bill_to"):
                await asyncio.Task(who_at_once())  # Unlike `create_task`, this passes no hook.


async def who_at_once():
    return who()


async def test_a_context_manager_that_is_entered_on_a_thread_of_its_own_is_refused():
    with pytest.raises(InvalidRequest, match="would cover nothing"):
        await asyncio.to_thread(billed("acme").__enter__)
