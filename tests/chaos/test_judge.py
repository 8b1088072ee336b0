"""Each of the chaos run's checks can fail."""

from dataclasses import replace

import pytest

from chaos.faults import Fault
from chaos.histories import Histories
from chaos.judge import Evidence, judge
from chaos.ledger import Billed
from chaos.plan import OWN_KEY, STRICT_LIMIT, USER_BUDGET, Start
from chaos.provider import Call
from chaos.workflows import GPT, Job, Step

ANSWER = Call("s0", 0, "gpt-6-luna", "sk-a", "answer", began=10, ended=12, answered=True)
STALL = replace(ANSWER, conduct="stall", answered=False, sent_text=True)
CHARGE = Billed("s0", "strict-0", "ann", calls=1, credits=1)


def failed_checks(call, billed, histories, faults=()):
    start = Start("w0", Job("strict-0", [Step("s0", "regular", GPT)]), "ann", None, None)
    evidence = Evidence([start], {"s0": [call]}, histories, billed, list(faults))
    return [check for check, failures in judge(evidence).items() if failures]


DELIVERED = Histories(delivered={"s0": {0}})
GIVEN_UP = Histories(given_up={"s0": 11})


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
        (STALL, [CHARGE], GIVEN_UP, None),
        (STALL, [], GIVEN_UP, "no delivered answer uncharged"),
        (STALL, [CHARGE], Histories(), "no unanswered step charged"),
        (STALL, [CHARGE], replace(GIVEN_UP, delivered={"s0": {0}}), "no unanswered step charged"),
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
