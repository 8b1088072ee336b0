"""A call that was stopped early has an estimated cost, which is summed like any other and counted apart."""

import uuid
from decimal import Decimal

from stepmeter.db import steps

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
