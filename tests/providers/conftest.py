from contextlib import aclosing

import pytest

from stepmeter.providers.gateway import Gateway
from stepmeter.testing.provider import StandInProvider
from tests.providers.host import APIS, Host


@pytest.fixture
def stand_in():
    with StandInProvider() as provider:
        yield provider


@pytest.fixture
async def host(stand_in):
    async with aclosing(Gateway()) as gateway:
        yield Host(gateway, stand_in)


@pytest.fixture(params=APIS)
def api(request):
    return request.param


@pytest.fixture(params=[False, True], ids=["whole", "streamed"])
def stream(request):
    return request.param
