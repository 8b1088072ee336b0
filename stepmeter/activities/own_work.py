"""What Stepmeter itself runs: its workflows and its activities."""

from collections.abc import Callable
from typing import Any

from stepmeter.activities.billing import BillingActivities
from stepmeter.activities.context import WorkerContext
from stepmeter.activities.ledger import LedgerActivities
from stepmeter.activities.steps import CallActivities
from stepmeter.workflows.billing import ApplyStripeEvent, Reconcile, RetryKeptEvents, TakePayment
from stepmeter.workflows.one_off import Invoke
from stepmeter.workflows.upkeep import DeliverAlert, Record, Sweep

# Only the schedules of release 0.2 start `Sweep` and `RetryKeptEvents`.
WORKFLOWS: list[type] = [
    *(Invoke, Sweep, DeliverAlert, Record),
    *(ApplyStripeEvent, RetryKeptEvents, Reconcile, TakePayment),
]


def step_activities(context: WorkerContext) -> list[Callable[..., Any]]:
    """For every worker with the plugin."""
    calls, books = CallActivities(context), LedgerActivities(context)
    return [
        *(calls.llm, calls.embed, books.commit, books.record),
        *(books.read_answer, books.kept_answer, books.wait_for_credits, books.wait_for_turn),
    ]


def own_activities(context: WorkerContext) -> list[Callable[..., Any]]:
    """For the workers on Stepmeter's own task queue."""
    books, billing = LedgerActivities(context), BillingActivities(context)
    return [
        *(books.sweep, books.post_alert, billing.prepare_payment, billing.confirm_payment),
        *(billing.apply, billing.ask, billing.retry, billing.reconcile),
    ]
