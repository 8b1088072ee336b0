"""What a host sends, or refuses, reaches the application as it would without Stepmeter."""

import httpx2
import pytest

from stepmeter import bill_to
from stepmeter.testing import Failure
from tests.integrations.calls import NO_CERTIFICATES, ask

pytestmark = pytest.mark.stepmeter(meter_sdk_calls=True)


@pytest.mark.parametrize(
    "words",
    [
        "Extra inputs are not permitted",
        "Additional properties are not allowed",
        "Unrecognized request argument supplied",
        "The request has an unknown field",
    ],
)
async def test_a_host_that_refuses_our_option_without_naming_it_still_streams(sdk, stand_in, books, words):
    stand_in.responder = lambda request: Failure(400, words) if "stream_options" in request.body else "Yes"

    with bill_to("acme"):
        assert await ask(sdk(), "chat", stream=True) == "Yes"

    assert len(books.journal()) == 1


async def test_each_cookie_of_a_load_balancer_is_kept(sdk, books):
    class Balancer(httpx2.AsyncHTTPTransport):
        async def handle_async_request(self, request):
            response = await super().handle_async_request(request)
            cookies = [("set-cookie", "route=1; Path=/"), ("set-cookie", "zone=2; Path=/")]
            response.headers = httpx2.Headers([*response.headers.multi_items(), *cookies])
            return response

    http = httpx2.AsyncClient(transport=Balancer(verify=NO_CERTIFICATES))
    with bill_to("acme"):
        await ask(sdk(http_client=http), "chat")

    assert (http.cookies["route"], http.cookies["zone"], len(books.journal())) == ("1", "2", 1)
