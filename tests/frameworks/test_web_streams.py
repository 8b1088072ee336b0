"""The payer of Litestar's and Quart's streamed responses, and of Litestar's dependencies."""

import httpx2
import litestar
import pytest
import quart
from litestar.di import Provide
from litestar.response import ServerSentEvent, Stream

from stepmeter import bill_to
from tests.workflows.generators import ASYNC, SYNC, thrice, thrice_async, who


async def get(app):
    async with httpx2.AsyncClient(transport=httpx2.ASGITransport(app), base_url="http://test") as client:
        return (await client.get("/")).text


async def from_litestar(respond, **dependencies):
    @litestar.get("/", dependencies={name: Provide(each) for name, each in dependencies.items()})
    async def handler(payer: None = None, other: None = None) -> litestar.Response:
        return respond()

    return await get(litestar.Litestar([handler], debug=True, logging_config=None))


async def billed_request():
    with bill_to("acme"):
        yield


@pytest.mark.parametrize("make", [*SYNC, *ASYNC])
async def test_every_item_of_a_litestar_stream_has_its_payer(make):
    assert await from_litestar(lambda: Stream(make("acme"))) == "acme" * 3


@pytest.mark.parametrize("response", [Stream, ServerSentEvent])
@pytest.mark.parametrize("make", [thrice, thrice_async])
async def test_a_litestar_stream_that_is_made_inside_a_block_has_its_payer(response, make):
    texts = [
        await from_litestar(bill_to("acme")(lambda: response(make()))),
        await from_litestar(bill_to("acme")(lambda: response(make))),
        await from_litestar(lambda: response(make()), payer=billed_request),
        await from_litestar(lambda: response(make())),
    ]

    assert [text.count("acme") for text in texts] == [3, 3, 3, 0]


async def test_a_litestar_dependency_is_refused_only_if_it_yields_inside_a_block_that_covers_nothing():
    async def after():
        with bill_to("globex"):
            pass
        yield

    def respond():
        return litestar.Response(who(), media_type="text/plain")

    assert await from_litestar(respond, payer=billed_request) == "acme"
    assert await from_litestar(respond, payer=after, other=lambda: None) == "nobody"
    assert "Put the block in the handler" in await from_litestar(respond, payer=billed_request, other=after)


@pytest.mark.parametrize("make", [thrice, thrice_async])
async def test_a_quart_stream_that_is_made_inside_a_block_has_its_payer(make):
    app = quart.Quart(__name__)

    @app.get("/")
    async def view():
        with bill_to("acme"):
            return quart.Response(make())

    assert await get(app) == "acme" * 3
