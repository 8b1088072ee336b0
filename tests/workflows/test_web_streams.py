"""The payer of a web framework's streamed responses and dependencies. Litestar's is in tests/frameworks."""

import asyncio
import io
import itertools

import flask
import httpx2
import pytest
import werkzeug.test
from fastapi import Depends, FastAPI
from fastapi.responses import StreamingResponse
from sse_starlette import EventSourceResponse

from stepmeter import InvalidRequest, bill_to
from tests.workflows.generators import ASYNC, SYNC, billed, thrice, thrice_async, who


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


async def test_a_lazy_iterator_that_is_returned_from_inside_a_block_has_its_payer():
    @bill_to("acme")
    def endpoint():
        words = thrice()
        return StreamingResponse(itertools.chain([next(words)], words))

    assert await get(endpoint) == "acme" * 3


def from_flask(view):
    app = flask.Flask(__name__)
    app.get("/")(view)
    with werkzeug.test.Client(app).get("/") as response:
        return response.text


@pytest.mark.parametrize("wrap", [iter, flask.Response, flask.stream_with_context])
@pytest.mark.parametrize("make", SYNC)
def test_every_item_of_a_flask_stream_has_its_payer(make, wrap):
    assert (from_flask(lambda: wrap(make("acme"))), who()) == ("acme" * 3, "nobody")


@pytest.mark.parametrize("wrap", [flask.Response, flask.make_response, flask.stream_with_context])
def test_a_flask_stream_that_is_returned_from_inside_a_block_has_its_payer(wrap):
    def view():
        with bill_to("acme"):
            return wrap(thrice())

    assert (from_flask(view), from_flask(lambda: wrap(thrice()))) == ("acme" * 3, "nobody" * 3)


def test_a_decorated_flask_view_may_return_its_generator_with_a_status():
    assert from_flask(bill_to("acme")(lambda: (thrice(), 201))) == "acme" * 3


def test_a_file_reaches_the_framework_as_it_is():
    with io.BytesIO(b"report") as file, bill_to("acme"):
        assert flask.Response(file).response is file
