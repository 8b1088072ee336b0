import pytest

from tests.billing.conftest import configure, stepmeter_settings, stripe_api  # noqa: F401
from tests.transfer.files import TODAY


@pytest.fixture
def today(books):
    books.set_clock(TODAY)


@pytest.fixture
async def load(meter, today):
    """Imports a file, given as its lines, on 10 January 2027. The books must add up at the test's end."""

    async def load(*lines, **options):
        return await meter.organizations.import_csv("\n".join(lines).encode(), **options)

    yield load
    assert await meter.audit() == []
