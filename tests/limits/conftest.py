import pytest

from tests.cli.conftest import bare_cli as bare_cli
from tests.cli.conftest import bare_shell as bare_shell
from tests.cli.conftest import cli as cli
from tests.cli.conftest import closed_port as closed_port
from tests.integrations.conftest import provider_env as provider_env
from tests.integrations.conftest import sdk as sdk
from tests.limits.calls import Customer


@pytest.fixture
async def acme(meter, books):
    """An organization whose free plan starts on Sunday, 10 January 2027, at noon."""
    books.set_clock("2027-01-10T12:00Z")
    await meter.organizations.create("acme")
    return Customer(meter)
