from collections import Counter
from contextlib import AsyncExitStack

import pytest

from stepmeter import Settings, Stepmeter
from stepmeter.web import create_app
from tests.integrations.conftest import provider_env as provider_env
from tests.integrations.conftest import sdk as sdk
from tests.integrations.conftest import serving as serving
from tests.web.serving import BEARER, TOKEN
from tests.web.serving import serving as serving_app


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"STEPMETER_API_TOKEN": TOKEN}


@pytest.fixture
def configure(request, stepmeter_env):
    """Makes this test's settings. They observe a free plan of 3 credits, unless a marker says otherwise."""
    given = {"enforcement": "observe", "plans": {"free": {"credits": 3}}, "meter_sdk_calls": True}
    given |= {"task_queue": stepmeter_env["STEPMETER_DATABASE_URL"][-32:], "sweep_interval_seconds": 0}
    for marker in request.node.iter_markers("stepmeter"):
        given |= marker.kwargs
    return lambda env=(), **overrides: Settings.load(env=stepmeter_env | dict(env), **given | overrides)


@pytest.fixture
def stepmeter_settings(configure):
    return configure()


@pytest.fixture
async def switched(configure):
    """Returns a `Stepmeter` on the same database with other settings, as after a deployment."""
    async with AsyncExitStack() as stack:

        def switch(**settings):
            settings = {"enforcement": "soft", "meter_sdk_calls": False} | settings
            return stack.push_async_exit(Stepmeter(configure(**settings)))

        yield switch


@pytest.fixture
async def http(meter):
    async with serving_app(create_app(meter)) as client:
        client.headers.update(BEARER)
        yield client


async def incidents(meter, *, observed=True):
    """By cause, how many calls would have been refused, or with `observed` off, how many were or failed."""
    await meter._incidents.flush()
    counts = Counter()
    for each in await meter.usage.incidents():
        counts[each.cause] += each.count * (each.is_observed == observed)
    return dict(+counts)


async def used(meter):
    return (await meter.quota("acme").status()).used
