import pytest

from stepmeter.web import create_app, health
from tests.web.browser import page as page
from tests.web.serving import BEARER, TOKEN, serving


@pytest.fixture
def stepmeter_env(stepmeter_env, stepmeter_temporal):
    return {**stepmeter_env, "STEPMETER_API_TOKEN": TOKEN, "TEMPORAL_ADDRESS": stepmeter_temporal.address}


@pytest.fixture(autouse=True)
def patient_readiness(monkeypatch):
    """A busy machine must not look like an outage."""
    monkeypatch.setattr(health, "_TIMEOUT_SECONDS", 60)


@pytest.fixture
async def visitor(meter):
    """A client of the served app, with no credentials."""
    async with serving(create_app(meter)) as client:
        yield client


@pytest.fixture
async def api(meter):
    """A client of the API with the operator's token. The organization "acme" exists."""
    await meter.organizations.create("acme")
    async with serving(create_app(meter)) as client:
        client.base_url = client.base_url.join("/api/v1")
        client.headers.update(BEARER)
        yield client
