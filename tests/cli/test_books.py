"""The commands and the routes that read the books, which give the same figures."""

import pytest

from stepmeter.web import create_app
from tests.ledger.runs import Run
from tests.reports.months import FIVE_DOLLARS, THREE_CREDITS, day, parsed
from tests.web.serving import BEARER, TOKEN, serving

pytestmark = THREE_CREDITS


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return {**stepmeter_env, "STEPMETER_API_TOKEN": TOKEN}


@pytest.fixture(autouse=True)
async def ticket(meter, books, monkeypatch):
    """On 10 January 2027, a ticket and its child use a plan's 3 credits and 2 of a grant's 10."""
    monkeypatch.setenv("COLUMNS", "200")
    books.sql("UPDATE stepmeter.books SET started_at = %s, open_month = '2027-01-01'", day(1, 9))
    books.set_clock(day(1, 10))
    await meter.organizations.create("acme")
    await meter.quota("acme").grant(10, **FIVE_DOLLARS)
    run = Run(meter, "eu/ticket", user="ann")
    await run.complete(3)
    await Run(meter, "child", user="bob", root=run).call(2)


async def test_the_commands_show_the_books(cli, tmp_path):
    async def lines(*arguments):
        return set((await cli.text(*arguments)).splitlines())

    entries = {
        "2027-01-10 00:00 UTC charge eu/ticket ann studio:paint 3 -3 allowance",
        "2027-01-10 00:00 UTC charge (pending) child bob studio:paint 2 -2 grant 1",
    }
    summary = {"Organization acme", "Charged 5 credits for 5 calls", "Paid by allowance 3, grant 2"}
    assert entries | summary <= await lines("usage", "explain", "eu/ticket")
    assert "It ran inside eu/ticket." in await cli.text("usage", "explain", "child")
    assert entries <= await lines("quota", "entries", "acme", "--workflow", "eu/ticket")
    assert {"Grants 0 10 2 0 0 8", "Paid and unspent $4.00"} <= await lines("usage", "statement", "2027-01")
    assert "studio:paint 5 0 0 Unknown -" in await lines("usage", "providers", "2027-01")
    assert "acme 2 2 2027-01-10 00:00 UTC bob" in await cli.text(
        "usage", "runs", "--organization", "acme", "--days", 1
    )
    assert await cli.json("usage", "runs", "--period-end", "2027-01-09") == []

    file = tmp_path / "kept.csv"
    await cli.text("usage", "statement", "2027-01", "--output", file)
    assert "such as" in await cli.error("usage", "statement", "January", "--output", file)
    assert "--json cannot" in await cli.error("usage", "providers", "2027-01", "--csv", "--json")
    assert parsed(file.read_text())[1]["amount"] == "10"


async def test_the_routes_give_what_the_commands_give(cli, meter):
    async with serving(create_app(meter)) as client:

        async def get(path, status=200):
            response = await client.get(f"/api/v1{path}", headers=BEARER)
            assert response.status_code == status, response.text
            return response

        for path, command in {
            "/statements/2027-01.csv?organization_id=acme": (
                "usage statement 2027-01 --organization acme --csv"
            ),
            "/provider-usage/2027-01.csv": "usage providers 2027-01 --csv",
            "/organizations/acme/entries.csv?workflow_id=child": "quota entries acme --workflow child --csv",
            "/organizations/acme/usage.csv?user_id=bob": "usage export acme --user bob",
        }.items():
            lines = parsed((await get(path)).text)
            assert lines and lines == parsed((await cli.run(*command.split())).out)
        assert [line["workflow_id"] for line in lines] == ["child"]
        assert (await get("/statements/2027-01")).json() == await cli.json("usage", "statement", "2027-01")
        assert (await get("/provider-usage/2027-01")).json() == await cli.json(
            "usage", "providers", "2027-01"
        )
        assert (await get("/explanation?workflow_id=eu/ticket")).json()["paid_by"] == {
            "allowance": 3,
            "grant": 2,
        }
        assert (await get("/runs?period_end=2027-01-09")).json()["items"] == []

        first = (await get("/organizations/acme/entries?limit=2")).json()
        rest = (await get(f"/organizations/acme/entries?cursor={first['next_cursor']}")).json()
        assert [each["credits"] for each in first["items"] + rest["items"]] == [-2, -3, 10]
        for path in ("/statements/2027-13", "/statements/2999-01.csv", "/explanation?workflow_id=none"):
            assert (await get(path, 422)).json()["error"] == "InvalidRequest"
