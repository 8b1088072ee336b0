"""The manual's tables of fields against the records that they describe."""

import re
from dataclasses import fields
from pathlib import Path

import pytest

from stepmeter import records, stats

SECTIONS = [
    ("quota-fields.md", "Status", [records.QuotaStatus, records.Balance, records.CapStatus]),
    ("quota-fields.md", "Grants", [records.Grant]),
    ("quota-fields.md", "History", [records.AllowanceChange]),
    ("quota-fields.md", "Alerts", [records.Alert]),
    ("report-fields.md", "Usage statistics", [stats.UsageStats, stats.UsageBucket, stats.UsageGroup]),
    ("report-fields.md", "Entries", [stats.BookEntry]),
    ("report-fields.md", "A workflow's explanation", [stats.Explanation]),
    ("report-fields.md", "The statement", [stats.Statement]),
    ("report-fields.md", "The provider report", [stats.ProviderUsage, stats.ModelUsage]),
    ("report-fields.md", "Margins", [stats.Margins, stats.MarginBucket, stats.OrganizationMargin]),
    ("report-fields.md", "Incidents", [stats.Incident]),
    ("report-fields.md", "Runs", [stats.Run]),
]


def section(page, heading):
    text = next((Path(__file__).parents[2] / "docs").rglob(page)).read_text()
    return text.split(f"\n## {heading}\n")[1].split("\n## ")[0]


@pytest.mark.parametrize(("page", "heading", "kinds"), SECTIONS, ids=[each[1] for each in SECTIONS])
def test_every_field_is_described(page, heading, kinds):
    named = set(re.findall(r"`(\w+)`", section(page, heading)))
    assert {field.name for kind in kinds for field in fields(kind)} - named == set()


async def test_the_columns_of_each_csv_are_listed_in_their_order(meter):
    await meter.organizations.create("acme")
    exports = {
        "The usage CSV": meter.usage.export_csv("acme"),
        "Entries": meter.quota("acme").export_entries_csv(),
    }
    for heading, chunks in exports.items():
        [header] = "".join([chunk async for chunk in chunks]).splitlines()
        first_table = re.search(
            r"^\|---.*\n((?:\|.*\n)+)", section("report-fields.md", heading), re.MULTILINE
        )[1]
        first_cells = " ".join(row.split("|")[1] for row in first_table.splitlines())
        assert re.findall(r"`(\w+)`", first_cells) == header.split(",")
