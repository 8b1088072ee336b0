"""Plans against a model, over seeded plans and seeded sequences of what can happen to an organization.

For a longer search: `MODEL_EXAMPLES=1000 MODEL_SEED=7 pytest tests/ledger/model`.
"""

import asyncio
import os
from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test

from tests.ledger.model.plan_machine import PlanMachine

EXAMPLES = int(os.environ.get("MODEL_EXAMPLES", "40"))
SEED = int(os.environ.get("MODEL_SEED", "1"))

pytestmark = pytest.mark.timeout(15 * EXAMPLES)


@pytest.fixture
def rig(stepmeter_env, books):
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as loop:
        yield SimpleNamespace(run=loop.run, env=stepmeter_env, books=books, seen=Counter())


def search(rig):
    options = settings(
        max_examples=EXAMPLES,
        stateful_step_count=25,
        deadline=None,
        database=None,
        phases=[Phase.generate],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(SEED)(lambda: PlanMachine(rig)), settings=options)


def test_plans_agree_with_the_model(rig):
    search(rig)

    assert set(+rig.seen) >= {
        "admitted",
        "refused",
        *(f"refused by {limit} alone" for limit in ("access", "a team's budget", "concurrency")),
        *(f"refused by a cap on {unit} alone" for unit in ("credits", "calls")),
        *(f"paid by {source}" for source in ("refill", "rollover", "allowance", "grant")),
        "charged late",
        "refunded to a source",
        "refunded as a grant",
        "renewed by Stripe",
    }


@pytest.mark.parametrize(
    ("routine", "complaint"),
    [
        (
            "within_cap(lots stepmeter.rollovers[], terms jsonb, renewal timestamptz)"
            " RETURNS stepmeter.rollovers[] LANGUAGE sql RETURN lots",
            "rollover",
        ),
        (
            "cap_applies(cap jsonb, user_id text, model text) RETURNS boolean LANGUAGE sql RETURN false",
            "a cap on calls",
        ),
    ],
    ids=["rolled credits", "calls"],
)
def test_the_model_catches_a_ledger_that_forgets_a_cap(rig, books, routine, complaint):
    books.sql(f"CREATE OR REPLACE FUNCTION stepmeter.{routine}")
    plan = {"credits": 9, "rollover": {"cap": 8}, "caps": [{"calls": 1, "per": "day"}]}
    machine = PlanMachine(rig)

    with pytest.raises(AssertionError, match=complaint):
        machine.start({"starter": plan}, "soft", False, [("small", 1, None, None)] * 2)
        machine.let_time_pass(31)
        machine.status_agrees()

    rig.run(machine.meter.aclose())
