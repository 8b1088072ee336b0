"""The payer is right in and around every kind of generator, or the use is refused."""

import asyncio
import contextvars
import functools
import inspect
from contextlib import ExitStack, asynccontextmanager, contextmanager

import httpx2
import pytest
from fastapi import Depends, FastAPI
from fastapi.responses import StreamingResponse
from sse_starlette import EventSourceResponse

from stepmeter import InvalidRequest, bill_to, fresh_answers
from stepmeter.workflows.covering import wants_fresh
from stepmeter.workflows.payer import direct_payer


def who():
    payer = direct_payer()
    return payer["organization_id"] if payer else "nobody"


async def who_in_a_task():
    return await asyncio.create_task(asyncio.to_thread(who))


def thrice():
    for _ in range(3):
        yield who()


async def thrice_async():
    for _ in range(3):
        yield await who_in_a_task()


def with_block(organization):
    with bill_to(organization):
        yield from thrice()


def with_exit_stack(organization):
    with ExitStack() as stack:
        stack.enter_context(bill_to(organization))
        yield from thrice()


@contextmanager
def billed(organization):
    with bill_to(organization):
        yield


def with_wrapper(organization):
    with billed(organization):
        yield from thrice()


def decorated(organization):
    return bill_to(organization)(thrice)()


def decorated_twice(organization):
    return bill_to(organization)(functools.wraps(thrice)(lambda: thrice()))()


async def with_async_block(organization):
    async with bill_to(organization):
        for _ in range(3):
            await asyncio.sleep(0)
            yield who()


def decorated_async(organization):
    return bill_to(organization)(thrice_async)()


SYNC = [with_block, with_exit_stack, with_wrapper, decorated, decorated_twice]
ASYNC = [with_async_block, decorated_async]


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


async def get(endpoint, *dependencies):
    app = FastAPI()
    app.get("/", dependencies=[Depends(each) for each in dependencies])(endpoint)
    async with httpx2.AsyncClient(transport=httpx2.ASGITransport(app), base_url="http://test") as client:
        return (await client.get("/")).text


@pytest.mark.parametrize("make", [*SYNC, *ASYNC])
async def test_every_item_of_a_fastapi_stream_has_its_payer(make):
    assert await get(lambda: StreamingResponse(make("acme"))) == "acme" * 3


@pytest.mark.parametrize("make", [thrice, thrice_async])
async def test_a_stream_that_is_returned_from_inside_a_block_has_its_payer(make):
    def endpoint():
        with bill_to("acme"):
            return StreamingResponse(make())

    @bill_to("globex")
    async def decorated_endpoint():
        return StreamingResponse(content=make())

    assert (await get(endpoint), await get(decorated_endpoint)) == ("acme" * 3, "globex" * 3)
    assert await get(lambda: StreamingResponse(make())) == "nobody" * 3


async def test_server_sent_events_that_are_made_inside_a_block_have_its_payer():
    with bill_to("acme"):
        events = EventSourceResponse(thrice_async())

    assert [(each, who()) async for each in events.body_iterator] == [("acme", "nobody")] * 3


async def test_an_async_dependency_covers_the_endpoint_and_its_stream():
    async def dependency():
        with bill_to("acme"):
            yield

    assert await get(who, dependency) == '"acme"'
    assert await get(lambda: StreamingResponse(thrice()), dependency) == "acme" * 3


async def test_a_def_dependency_is_refused_only_if_it_yields_inside_the_block():
    def inside():
        with bill_to("acme"):
            yield

    def wrapped():
        with billed("acme"):
            yield

    def after():
        with billed("acme"):
            assert who() == "acme"
        yield

    for dependency in (inside, wrapped):
        with pytest.raises(InvalidRequest, match="Make it an `async def`"):
            await get(who, dependency)
    assert await get(who, after) == '"nobody"'


@pytest.mark.filterwarnings("ignore:StreamingHttpResponse must consume")
@pytest.mark.parametrize("make", [*SYNC, *ASYNC])
async def test_every_item_of_a_django_stream_has_its_payer(make, monkeypatch):
    from django.conf import LazySettings
    from django.http import StreamingHttpResponse, response

    settings = LazySettings()
    settings.configure()
    monkeypatch.setattr(response, "settings", settings)

    under_asgi = [part async for part in StreamingHttpResponse(make("acme"))]
    under_wsgi = await asyncio.to_thread(list, StreamingHttpResponse(make("acme")))

    with bill_to("globex"):
        made_inside = StreamingHttpResponse(thrice())

    assert (under_asgi, under_wsgi, who()) == ([b"acme"] * 3, [b"acme"] * 3, "nobody")
    assert list(made_inside) == [b"globex"] * 3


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
