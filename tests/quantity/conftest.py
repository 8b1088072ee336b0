import pytest

from stepmeter import Settings

PRICES = {
    "app:ocr": {"credits": 2},
    "app:speech": {"credits": 3, "per": 1000},
    "app:export": {"credits": 5},
}


@pytest.fixture
def stepmeter_settings(request, stepmeter_env, stepmeter_settings):
    """The free plan's 100 credits are strict and have these prices, unless a marker says otherwise."""
    marked = request.node.get_closest_marker("stepmeter")
    usual = {"task_queue": stepmeter_settings.task_queue, "sweep_interval_seconds": 0}
    given = usual | {"enforcement": "strict", "models": PRICES} | (marked.kwargs if marked else {})
    return Settings.load(env=stepmeter_env, **given)


@pytest.fixture
def left(meter):
    """Returns what "acme" has remaining, and what is held."""

    async def read():
        status = await meter.quota("acme").status()
        return status.remaining, status.held

    return read
