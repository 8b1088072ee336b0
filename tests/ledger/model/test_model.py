"""The ledger against a model, over seeded sequences of everything that can happen to it.

For a longer search: `MODEL_EXAMPLES=1000 MODEL_SEED=7 pytest tests/ledger/model`.
"""

import asyncio
import os
import uuid
from collections import Counter
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis.stateful import run_state_machine_as_test
from temporalio.client import Client

from stepmeter import Settings, Stepmeter
from stepmeter.ledger.step import Origin
from tests.ledger.model.machine import SETTINGS, LedgerMachine

EXAMPLES = int(os.environ.get("MODEL_EXAMPLES", "40"))
SEED = int(os.environ.get("MODEL_SEED", "1"))

pytestmark = [pytest.mark.stepmeter(**SETTINGS), pytest.mark.timeout(15 * EXAMPLES)]


@pytest.fixture
def rig(stepmeter_settings, stepmeter_env, stepmeter_postgres, stepmeter_temporal, books):
    cut_off_env = stepmeter_env | {"STEPMETER_DATABASE_URL": stepmeter_postgres.url_for("gone")}
    meter, cut_off = Stepmeter(stepmeter_settings), Stepmeter(Settings.load(env=cut_off_env, **SETTINGS))
    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as loop:
        client = loop.run(Client.connect(stepmeter_temporal.address))
        runs = {}
        for state in ("open", "closed"):
            handle = loop.run(client.start_workflow("Idle", id=uuid.uuid4().hex, task_queue="unserved"))
            runs[state] = Origin(
                run_id=handle.result_run_id, namespace=client.namespace, workflow_id=handle.id
            )
        loop.run(handle.terminate())
        yield SimpleNamespace(
            run=loop.run,
            meter=meter,
            cut_off_journal=cut_off._ledger()[1],
            client=client,
            books=books,
            runs=runs,
            seen=Counter(),
        )
        loop.run(meter.aclose())
        loop.run(cut_off._background.drain(0))
        loop.run(cut_off.aclose())


def search(rig, *phases):
    options = settings(
        max_examples=EXAMPLES,
        stateful_step_count=25,
        deadline=None,
        database=None,
        phases=[Phase.generate, *phases],
        report_multiple_bugs=False,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(seed(SEED)(lambda: LedgerMachine(rig)), settings=options)


@pytest.mark.parametrize(
    "enforcement",
    [pytest.param(name, marks=pytest.mark.stepmeter(enforcement=name)) for name in ("soft", "strict")],
)
def test_the_ledger_agrees_with_the_model(rig, enforcement):
    search(rig, Phase.shrink)

    assert rig.meter.settings.enforcement == enforcement
    assert set(+rig.seen) == {
        "admitted",
        "kept",
        "refused by organization",
        "refused by user",
        "refused by workflow",
        "charged",
        "answered twice",
        "paid from a grant",
        "charged to a past period",
        "paid late from an expired grant",
        "refunded",
        "refunded as a grant",
        "kept for a revoked grant",
        "swept",
    }


@pytest.mark.stepmeter(enforcement="strict")
def test_the_model_catches_a_wrong_ledger_whose_books_add_up(rig, books):
    books.sql(
        "CREATE OR REPLACE FUNCTION stepmeter.spend_grant(share stepmeter.source, moment timestamptz)"
        " RETURNS bigint LANGUAGE sql RETURN 0"
    )

    with pytest.raises(AssertionError):
        search(rig)

    assert rig.seen["paid from a grant"] > 0
    assert rig.run(rig.meter.audit()) == []
