"""What the limits cost a step in statements."""

import json
import uuid

import pytest

from stepmeter.db.round_trips import RoundTrips
from tests.limits.calls import free_plan

EVERYTHING = {
    "rollover": {"months": 1},
    "refills": [{"credits": 5, "every": "day"}],
    "caps": [{"credits": 40, "per": "5h"}, {"calls": 60, "per": "1m", "each": "user"}],
    "concurrent_calls": 10,
    "allowed_models": ["openai:*"],
}
TABLES = {"cap_windows", "cap_steps", "turns", "team_budgets", "team_spending"}


@pytest.mark.parametrize(
    "enforcement",
    [pytest.param(each, marks=free_plan(enforcement=each, **EVERYTHING)) for each in ("soft", "strict")],
)
async def test_a_step_under_every_rule_takes_two_round_trips(acme, monkeypatch, enforcement):
    await acme.quota.set_team_budget(10)
    sent, send = [], RoundTrips.value

    def noting(self, statement, parameters):
        sent.append(statement.partition("(")[0])
        return send(self, statement, parameters)

    monkeypatch.setattr(RoundTrips, "value", noting)
    assert await acme.call(3, user="ann", team="sales") == 3

    assert sent == ["SELECT stepmeter.guard_batch", "SELECT stepmeter.track_batch"] * 3


@pytest.mark.stepmeter(plans={"starter": EVERYTHING})
@pytest.mark.parametrize(("plan", "team", "touched"), [("free", None, set()), ("starter", "sales", TABLES)])
async def test_only_an_organization_that_has_the_limits_reads_their_tables(
    acme, meter, books, plan, team, touched
):
    if plan != "free":
        await acme.quota.upgrade_to_paid(plan=plan)
    step = {"step_key": uuid.uuid4().hex, "organization_id": "acme", "user_id": "ann", "team": team}
    step |= {"provider": "openai", "model": "small", "model_type": "llm", "source": "other", "run_id": "run"}
    step |= {"platform_serves": True, "least_credits": 1, "credits": 1, "attempt_id": "1", "budgets": {}}
    step |= {"provider_type": "SYSTEM", "credential_source": "SYSTEM", "is_local": False}

    with books.connection.transaction():
        [row] = books.sql("SELECT stepmeter.guard(%s, %s)", json.dumps(step), meter._store.rules)
        entry = json.dumps(step | {"ticket": row["guard"]["ticket"]})
        books.sql("SELECT stepmeter.track(%s, NULL, %s)", entry, meter._store.rules)
        used = books.sql(
            "SELECT relname FROM pg_stat_xact_user_tables WHERE seq_scan + idx_scan + n_tup_ins > 0"
        )

    assert ({row["relname"] for row in used} & TABLES, books.counters()) == (touched, (0, 1))
