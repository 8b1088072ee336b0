"""`stepmeter import` and `stepmeter export`."""

import pytest


@pytest.fixture
def file(configure, books, tmp_path):
    configure("[plans.pro]\ncredits = 2000")
    books.set_clock("2027-01-10T12:00Z")
    path = tmp_path / "customers.csv"
    path.write_text("id,plan,period_start,used,extra_credits\nc7,pro,2026-12-28,1200,50\n")
    return path


async def test_a_file_is_tried_imported_exported_and_read_back(cli, file, meter):
    tried = await cli.text("import", file, "--dry-run")
    assert "c7 pro 2,000 1,200 50 850 2027-01-28 00:00 UTC yes" in tried
    assert await meter.organizations.list() == []

    assert await cli.text("import", file) == "Imported 1 organization: 1 new and 0 existing."
    await cli.text("export", "--output", "all.csv")
    [again] = await cli.json("import", "all.csv")
    assert (again["id"], again["is_new"], again["remaining"]) == ("c7", False, 850)


async def test_an_export_names_what_it_leaves_out_beside_the_file(cli, meter, acme):
    await meter.quota("acme").set_user_budget(5)
    outcome = await cli.run("export")
    assert (outcome.status, len(outcome.out.splitlines())) == (0, 2)
    assert outcome.err == """Warning: The export leaves out users' or teams' budgets, for "acme".\n"""


async def test_bad_rows_are_listed_and_the_good_ones_are_not_imported(cli, file, meter):
    file.write_text(file.read_text() + "c8,gold\nc9,pro,,many\n")
    outcome = await cli.run("import", file)
    assert (outcome.status, [line[:7] for line in outcome.err.splitlines()[1:]]) == (
        1,
        ["Line 3:", "Line 4:"],
    )
    assert await meter.organizations.list() == []
    assert "cannot be read" in await cli.error("import", "missing.csv")
