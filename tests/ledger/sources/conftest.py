import pytest

from tests.cli.conftest import bare_cli as bare_cli
from tests.cli.conftest import bare_shell as bare_shell
from tests.cli.conftest import cli as cli
from tests.cli.conftest import closed_port as closed_port
from tests.cli.conftest import configure as configure
from tests.ledger.sources.customer import Customer, noon


@pytest.fixture
async def acme(meter, books):
    """On the plan `pro` since noon on Sunday, 10 January 2027. It must leave books that the audit accepts."""
    books.set_clock(noon(1, 10))
    await meter.organizations.create("acme", plan="pro")
    yield Customer(meter, books)
    assert await meter.audit() == []
