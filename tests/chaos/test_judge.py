"""Each of the chaos run's checks can fail."""

from dataclasses import replace

import pytest
from temporalio.api.history.v1 import HistoryEvent

from chaos.faults import Fault
from chaos.histories import Histories
from chaos.judge import Evidence, judge
from chaos.ledger import Billed
from chaos.payments import Charge, Payments
from chaos.plan import (
    CALLS_OF_EACH_USER,
    OVERAGE_CENTS,
    OWN_KEY,
    PLACES,
    STRICT_LIMIT,
    TOP_UP_CENTS,
    USER_BUDGET,
    Stage,
    Start,
)
from chaos.provider import Call
from chaos.refunds import Refunds
from chaos.workflows import GPT, Job, Step

ANSWER = Call("w0s0", 0, "gpt-6-luna", "sk-a", "answer", began=10, ended=12, answered=True)
STALL = replace(ANSWER, conduct="stall", answered=False, sent_text=True)
CHARGE = Billed("w0s0", "strict-0", "ann", calls=1, credits=1)


def failed_checks(call, billed, histories, faults=(), stage=Stage.UPGRADED):
    start = Start("w0", Job("strict-0", [Step("w0s0", "regular", GPT)]), "ann", None, None, stage)
    evidence = Evidence([start], {"w0s0": [call]}, histories, billed, list(faults))
    return [check for check, failures in judge(evidence).items() if failures]


DELIVERED = Histories(delivered={"w0s0": {0}})
GIVEN_UP = Histories(given_up={"w0s0": 11})
UNDELIVERED = "every charge delivered, or given up by its caller"


@pytest.mark.parametrize(
    ("call", "billed", "histories", "failed"),
    [
        (ANSWER, [CHARGE], DELIVERED, None),
        (ANSWER, [], DELIVERED, "no delivered answer uncharged"),
        (ANSWER, [replace(CHARGE, calls=2, credits=2)], DELIVERED, "no step charged twice"),
        (ANSWER, [CHARGE, CHARGE], DELIVERED, "no step charged twice"),
        (ANSWER, [replace(CHARGE, credits=0)], DELIVERED, "the right price and payer"),
        (ANSWER, [replace(CHARGE, user="bob")], DELIVERED, "the right price and payer"),
        (replace(ANSWER, key=OWN_KEY), [CHARGE], DELIVERED, "the right price and payer"),
        (replace(ANSWER, answered=False), [CHARGE], GIVEN_UP, "no unanswered step charged"),
        (ANSWER, [CHARGE], Histories(), UNDELIVERED),
        (ANSWER, [CHARGE], Histories(ended={"w0c", "w1"}), UNDELIVERED),
        (ANSWER, [CHARGE], Histories(ended={"w0"}), None),
        (ANSWER, [CHARGE], GIVEN_UP, None),
        (STALL, [CHARGE], GIVEN_UP, None),
        (STALL, [], GIVEN_UP, "no delivered answer uncharged"),
        (STALL, [CHARGE], Histories(ended={"w0"}), "no unanswered step charged"),
        (STALL, [CHARGE], replace(GIVEN_UP, delivered={"w0s0": {0}}), "no unanswered step charged"),
    ],
)
def test_a_step_is_judged_by_its_calls_and_its_history(call, billed, histories, failed):
    assert failed_checks(call, billed, histories) == ([failed] if failed else [])


@pytest.mark.parametrize(
    ("fault", "is_excuse"),
    [
        (Fault("worker", "SIGKILL", 11, 12, "sk-a"), True),
        (Fault("Temporal", "crash", 11, 12), True),
        (Fault("worker", "SIGKILL", 11, 12, "sk-another"), False),
        (Fault("Temporal", "crash", 8, 9), False),
        (Fault("PostgreSQL", "crash", 11, 12), False),
    ],
)
def test_few_faults_excuse_an_uncharged_cancelled_stream(fault, is_excuse):
    assert (failed_checks(STALL, [], GIVEN_UP, [fault]) == []) == is_excuse


@pytest.mark.parametrize(
    ("whose", "limit", "users", "budget"),
    [("organization", STRICT_LIMIT, 3, None), ("user", USER_BUDGET, 1, None), ("workflow", 0, 1, 0)],
)
def test_one_credit_past_a_strict_limit_fails(whose, limit, users, budget):
    def failures(count):
        names = [(f"s{n}", f"user-{n % users}") for n in range(count)]
        starts = [
            Start(s, Job("strict-0", [Step(s, "regular", GPT)]), user, budget, None) for s, user in names
        ]
        billed = [replace(CHARGE, step=step, user=user) for step, user in names]
        return judge(Evidence(starts, {}, Histories(), billed))["no strict limit passed"]

    assert failures(limit) == []
    [failure] = failures(limit + 1)
    assert failure.startswith(f"The {whose} ")


@pytest.mark.parametrize("stage", Stage)
def test_no_release_may_leave_a_living_run_without_its_answer(stage):
    assert failed_checks(ANSWER, [CHARGE], Histories(), stage=stage) == [UNDELIVERED]


def test_one_credit_past_a_waiting_organizations_grant_fails():
    start = Start("w0", Job("waiting-0", [Step("w0s0", "waiting", GPT)]), "ann", None, None)
    verdict = judge(Evidence([start], {}, Histories(), [replace(CHARGE, credits=2)]))
    assert len(verdict["no strict limit passed"]) == 1


INVOICE = Charge("overage", "overage invoice", "a", 2 * OVERAGE_CENTS)
TOP_UP = Charge("buyer", "top-up", "b", TOP_UP_CENTS)
SECOND_TOP_UP = replace(TOP_UP, payment="c")
PAID = Payments([INVOICE, TOP_UP], overage_credits=2, spent={"buyer": 11}, granted={"buyer": 20})
TWO_TOP_UPS = replace(PAID, charges=[INVOICE, TOP_UP, SECOND_TOP_UP], granted={"buyer": 40})


@pytest.mark.parametrize(
    ("payments", "failed"),
    [
        (PAID, None),
        (replace(PAID, charges=[INVOICE, INVOICE, TOP_UP], overage_credits=4), "no payment happened twice"),
        (
            replace(PAID, charges=[INVOICE, replace(INVOICE, payment="c"), TOP_UP]),
            "no payment happened twice",
        ),
        (replace(PAID, granted={"buyer": 40}), "no payment happened twice"),
        # With 1 + 20 - 11 credits left, the threshold of 10 is not crossed.
        (TWO_TOP_UPS, "no payment happened twice"),
        (replace(TWO_TOP_UPS, spent={"buyer": 12}), None),
        (replace(PAID, overage_credits=3), "no payment missed"),
        (replace(PAID, granted={}), "no payment missed"),
        (replace(PAID, left_open=1), "no payment missed"),
    ],
)
def test_payments_are_judged_by_stripes_books(payments, failed):
    verdict = judge(Evidence([], {}, Histories(), [], payments=payments))
    assert [check for check, failures in verdict.items() if failures] == ([failed] if failed else [])


@pytest.mark.parametrize("marker", ["core_patch", "core_local_activity"])
@pytest.mark.parametrize("worker", ["old-1", "new-1"])
def test_only_an_old_worker_that_meets_a_patch_may_fail_to_replay(marker, worker):
    failure = {"cause": "WORKFLOW_TASK_FAILED_CAUSE_NON_DETERMINISTIC_ERROR", "identity": worker}
    events = [("marker_recorded", {"marker_name": marker}), ("workflow_task_failed", failure)]
    histories = Histories()

    histories.add(
        "w0",
        [
            HistoryEvent(event_type=f"EVENT_TYPE_{kind.upper()}", **{f"{kind}_event_attributes": said})
            for kind, said in events
        ],
    )

    assert (histories.problems == []) == ((marker, worker) == ("core_patch", "old-1"))


@pytest.mark.parametrize(
    ("user", "booked", "confirmed", "failed"),
    [
        ("ann", 1, 1, []),
        ("ann", 1, 0, []),
        ("ann", 2, 1, ["no refund happened twice"]),
        ("ann", 1, 2, ["no refund happened twice"]),
        ("cyd", 1, 0, ["no refund happened twice"]),
        ("ann", 0, 0, ["no refund missed"]),
    ],
)
def test_a_refund_is_judged_by_the_usage_rows_and_the_replies(user, booked, confirmed, failed):
    """The operator refunds ann's workflows, and nobody refunds cyd's."""
    start = Start("w0", Job("roomy", [Step("w0s0", "regular", GPT)]), user, None, None)
    billed = [replace(CHARGE, organization="roomy", user=user)]
    refunds = Refunds({"w0": booked}, {"w0": confirmed})

    verdict = judge(Evidence([start], {"w0s0": [ANSWER]}, DELIVERED, billed, refunds=refunds))

    assert [check for check, failures in verdict.items() if failures] == failed


@pytest.mark.parametrize(
    ("steps", "seconds_apart", "model", "is_broken"),
    [
        (PLACES, 0, "gpt-6-luna", False),
        (PLACES + 1, 0, "gpt-6-luna", True),
        (CALLS_OF_EACH_USER, 5, "gpt-6-luna", False),
        (CALLS_OF_EACH_USER + 1, 5, "gpt-6-luna", True),
        (1, 0, "always-down", True),
    ],
)
def test_a_plans_rules_are_judged_by_the_providers_log(steps, seconds_apart, model, is_broken):
    job = Job("ruled-0", [Step(f"w0s{n}", "regular", GPT) for n in range(steps)])
    calls = {
        step.name: [
            replace(ANSWER, step=step.name, model=model, began=n * seconds_apart, ended=n * seconds_apart + 2)
        ]
        for n, step in enumerate(job.steps)
    }

    verdict = judge(Evidence([Start("w0", job, "ann", None, None)], calls, Histories(), []))

    assert bool(verdict["no plan's rule broken"]) == is_broken
