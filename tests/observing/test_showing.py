"""What the operator is shown and told."""

import pytest

from tests.cli.conftest import bare_cli as bare_cli
from tests.cli.conftest import bare_shell as bare_shell
from tests.cli.conftest import cli as cli
from tests.cli.conftest import closed_port as closed_port
from tests.limits.calls import Customer
from tests.observing.conftest import incidents

OVERAGE = "[plans.starter]\noverage = { price = 0.01, limit = 100 }\n"
PACK = '[packs.boost]\ncredits = 100\nstripe_price = "price_boost"\n'


async def test_an_observed_incident_is_marked_everywhere(meter, http, cli):
    await Customer(meter).call(4)
    await incidents(meter)

    [listed] = (await http.get("/api/v1/incidents")).json()["items"]
    assert (listed["cause"], listed["is_observed"]) == ("organization_limit", True)
    assert "organization_limit (observed)" in await cli.text("usage", "incidents", "acme")
    assert (await cli.text("usage", "incidents")).splitlines()[-1].startswith("acme ")
    assert "Observed, not refused" in (await http.get("/failures")).text
    page = (await http.get("/organizations/acme")).text
    assert ("would have been refused" in page, "A step was refused" in page) == (True, False)


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        (f'enforcement = "off"\n{OVERAGE}', "still takes money: it invoices overage."),
        (f'enforcement = "off"\n{PACK}', "still takes money: it charges cards for automatic top-ups."),
        ('enforcement = "off"', None),
        (f'enforcement = "off"\n{OVERAGE}enforcement = "observe"', None),
        (f'enforcement = "off"\nself_hosted = true\n{OVERAGE}{PACK}', None),
        (f'enforcement = "observe"\n{OVERAGE}{PACK}', None),
        ('enforcement = "observe"\nrefuse_unmetered_calls = true', "refuse_unmetered_calls only warns"),
        ('enforcement = "observe"\nwhen_database_is_down = "refuse"', "does nothing"),
    ],
)
async def test_doctor_warns_of_settings_that_mislead(bare_cli, tmp_path, settings, expected):
    (tmp_path / "stepmeter.toml").write_text(settings)

    findings = await bare_cli.json("doctor", "--only=settings")

    warnings = [each["detail"] for each in findings if each["status"] == "warning"]
    assert [expected in each for each in warnings] == ([True] if expected else [])
