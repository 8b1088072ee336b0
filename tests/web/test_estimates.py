"""How the commands and the pages say that a part of a cost is estimated."""

from datetime import UTC, datetime

import pytest

from stepmeter.web import customer_link
from tests.cli import conftest as commands
from tests.reports.test_estimates import track
from tests.web.pages import text_of, words
from tests.web.serving import HTML

closed_port, bare_shell = commands.closed_port, commands.bare_shell
bare_cli, cli = commands.bare_cli, commands.cli


@pytest.fixture(autouse=True)
async def one_of_two_calls_is_estimated(meter):
    await track(meter, cost_usd="0.25", cost_is_estimated=True)
    await track(meter, cost_usd="0.50")


async def test_the_commands_say_how_many_calls_are_estimated(cli):
    sentence = "The cost includes an estimate for 1 call that stopped early."

    assert sentence in await cli.text("usage", "stats", "acme")
    assert sentence in await cli.text("usage", "providers", f"{datetime.now(UTC):%Y-%m}")
    assert "$0.75 (1 call estimated)" in await cli.text("usage", "margins")


async def test_the_operators_pages_say_it_and_the_customers_page_does_not(meter, visitor):
    for path in ("/", "/organizations/acme", "/statement"):
        assert "$0.75 with 1 estimated call" in await words(visitor, path), path

    page = await visitor.get(customer_link(meter, "acme"), headers=HTML)
    assert (page.status_code, "estimated" in text_of(page).lower()) == (200, False)
