"""A call that was stopped early has an estimated cost, which is summed like any other and counted apart."""

import csv
import uuid
from decimal import Decimal

import pytest

from stepmeter.db import roll_up, steps

ENTRY = {
    "organization_id": "acme",
    "run_id": "run",
    "workflow_id_hex": None,
    "is_local": False,
    "ticket": {},
    "provider": "openai",
    "model": "gpt-4o",
    "model_type": "llm",
    "source": "api",
    "credits": 1,
    "provider_type": "SYSTEM",
    "credential_source": "SYSTEM",
}


async def track(meter, **fields):
    await meter.organizations.create("acme", exist_ok=True)
    await steps.track(meter._store.database, ENTRY | {"step_key": uuid.uuid4().hex} | fields)


async def test_a_usage_row_counts_the_calls_whose_cost_is_estimated(meter, books):
    await track(meter, cost_usd="0.25", cost_is_estimated=True)
    await track(meter, cost_usd="0.50")
    await track(meter, cost_usd=None, cost_is_estimated=True)

    await steps.commit_run(meter._store.database, "run", "all")

    [row] = books.rows()
    counts = (row["calls"], row["estimated_calls"], row["unpriced_calls"])
    assert (counts, row["cost_usd"]) == ((3, 1, 1), Decimal("0.75"))


@pytest.mark.parametrize("stage", ["pending", "committed", "rolled up"])
async def test_every_report_counts_estimates_and_the_margin_stays_known(meter, stage):
    await track(meter, cost_usd="0.25", cost_is_estimated=True)
    await track(meter, cost_usd="0.50")
    if stage != "pending":
        await steps.commit_run(meter._store.database, "run", "all")
    if stage == "rolled up":
        assert await roll_up.fold(meter._store.database)

    stats, margins = await meter.usage.stats_by_period("acme"), await meter.usage.margins()
    lines = "".join([chunk async for chunk in meter.usage.export_csv("acme")]).splitlines()

    for sums in (stats.totals, *stats.groups, margins.totals, *margins.models, *margins.organizations):
        assert (sums.calls, sums.estimated_calls, sums.cost) == (2, 1, Decimal("0.75"))
    assert margins.totals.margin == Decimal("-0.75")
    assert sum(int(row["estimated_calls"]) for row in csv.DictReader(lines)) == 1
