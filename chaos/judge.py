"""Holds the usage rows against the provider's log and the workflow histories."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from chaos.faults import Fault
from chaos.histories import Histories
from chaos.ledger import Billed
from chaos.limits import broken_rules
from chaos.payments import Payments
from chaos.plan import CREDIT_CAP, OWN_KEY, STRICT_LIMIT, TEAM_BUDGET, USER_BUDGET, Start, steps_of
from chaos.provider import Call
from chaos.refunds import Refunds

_SECONDS_TO_CHARGE = 5
"""How long after a call has ended a crash can still take its charge along."""


@dataclass
class Evidence:
    starts: list[Start]
    calls: dict[str, list[Call]]
    histories: Histories
    billed: list[Billed]
    faults: list[Fault] = field(default_factory=list)
    exit_codes: list[int | None] = field(default_factory=list)
    holds_of_crashes: int = 0
    leaked_holds: list[str] = field(default_factory=list)
    audit: list[str] = field(default_factory=list)
    stripe_deliveries: int = 0
    misapplied_events: list[str] = field(default_factory=list)
    payments: Payments = field(default_factory=Payments)
    refunds: Refunds = field(default_factory=Refunds)
    upgrade_problems: list[str] = field(default_factory=list)
    panics: int = 0

    def owners(self) -> dict[str, Start]:
        return {step.name: start for start in self.starts for step in steps_of(start.job)}

    def billed_by_workflow(self) -> Counter[str]:
        """Each with its child and its later run."""
        owners, credits = self.owners(), Counter[str]()
        for row in self.billed:
            if row.step in owners:
                credits[owners[row.step].workflow_id] += row.credits
        return credits

    def undelivered(self) -> dict[str, str | None]:
        """The steps that were charged and whose answers are in no history, each with its excuse."""
        histories, excuses = self.histories, {}
        for step in sorted({row.step for row in self.billed} - histories.delivered.keys()):
            if step.partition("s")[0] in histories.ended:
                excuses[step] = "its run was ended"
            elif step in histories.given_up:
                excuses[step] = "it was cancelled"
            else:
                excuses[step] = None
        return excuses

    def answers(self, step: str) -> list[Call]:
        return [call for call in self.calls.get(step, ()) if call.answered]

    def chargeable(self, step: str) -> list[Call]:
        """The answers, and the streams that had begun if their caller gave up."""
        is_given_up = step in self.histories.given_up
        return [
            call for call in self.calls.get(step, ()) if call.answered or (is_given_up and call.sent_text)
        ]

    def struck(self, call: Call, target: str) -> bool:
        """Whether the call's own worker, or a server, failed between the call and its charge."""
        return any(
            fault.began <= call.ended + _SECONDS_TO_CHARGE and fault.ended >= call.began
            for fault in self.faults
            if fault.target == target and (target != "worker" or call.key in (fault.key, OWN_KEY))
        )

    def cancelled_streams(self) -> list[str]:
        """The steps given up in the middle of their stream, by callers whose worker and Temporal were up."""
        return [
            call.step
            for call, *_ in self.calls.values()
            if call.conduct == "stall"
            and call.began < self.histories.given_up.get(call.step, 0) < call.ended
            and not (self.struck(call, "worker") or self.struck(call, "Temporal"))
        ]

    def spending(self) -> Iterator[tuple[str, int, int]]:
        """For every strict limit: whose it is, the credits charged against it, and the limit."""
        owners = self.owners()
        spent: Counter[tuple[str, int]] = Counter()
        for row in self.billed:
            if (start := owners.get(row.step)) and start.grant:
                spent[f"grant of {row.organization}", start.grant] += row.credits
            elif start and start.is_ruled:
                spent[f"cap of {row.organization}", CREDIT_CAP] += row.credits
                if start.team:
                    spent[f"team of {row.organization}", TEAM_BUDGET] += row.credits
            elif start and start.is_strict:
                spent[f"organization {row.organization}", STRICT_LIMIT] += row.credits
                spent[f"user {row.user} of {row.organization}", USER_BUDGET] += row.credits
                if start.budget is not None:
                    spent[f"workflow {start.workflow_id}", start.budget] += row.credits
        return ((whose, credits, limit) for (whose, limit), credits in spent.items())


def _uncharged(evidence: Evidence) -> Iterator[str]:
    charged = {row.step for row in evidence.billed}
    for step in sorted(evidence.histories.delivered.keys() - charged):
        yield f"The answer to {step} reached its workflow."
    for step in sorted(set(evidence.cancelled_streams()) - charged):
        yield f"The stream of {step} was cancelled after its first token."


def _charged_twice(evidence: Evidence) -> Iterator[str]:
    charges: Counter[str] = Counter()
    for row in evidence.billed:
        charges[row.step] += row.calls
    return (f"{step} was charged {count} times." for step, count in charges.items() if count > 1)


def _unanswered(evidence: Evidence) -> Iterator[str]:
    for row in evidence.billed:
        if not evidence.chargeable(row.step):
            conducts = [call.conduct for call in evidence.calls.get(row.step, ())]
            yield f"{row.step} was charged. The provider's log has {conducts}."
    for step, numbers in evidence.histories.delivered.items():
        if not numbers <= {call.number for call in evidence.answers(step)}:
            yield f"{step} was given an answer that the provider did not finish."


def _undelivered(evidence: Evidence) -> Iterator[str]:
    for step, excuse in evidence.undelivered().items():
        if excuse is None:
            conducts = [call.conduct for call in evidence.calls.get(step, ())]
            yield f"{step} was charged, and its run went on without it. The provider's log has {conducts}."


def _mispriced(evidence: Evidence) -> Iterator[str]:
    payers = {
        step.name: (start.job.organization, start.user)
        for start in evidence.starts
        for step in steps_of(start.job)
    }
    for row in evidence.billed:
        prices = {call.credits for call in evidence.chargeable(row.step)}
        if row.calls == 1 and prices and row.credits not in prices:
            yield f"{row.step} was charged {row.credits} credits, and its answers cost {sorted(prices)}."
        if (row.organization, row.user) != payers.get(row.step):
            yield f"{row.step} was charged to {row.user} of {row.organization}."


def _over_the_limit(evidence: Evidence) -> Iterator[str]:
    for whose, credits, limit in evidence.spending():
        if credits > limit:
            yield f"The {whose} was charged {credits} of {limit} credits."


def _refunded_twice(evidence: Evidence) -> Iterator[str]:
    return evidence.refunds.repeated(evidence.starts, evidence.billed_by_workflow())


def _not_refunded(evidence: Evidence) -> Iterator[str]:
    charged = {row.step for row in evidence.billed}
    return evidence.refunds.missed(evidence.starts, evidence.billed_by_workflow(), charged)


def _undrained(evidence: Evidence) -> Iterator[str]:
    for code in evidence.exit_codes:
        if code != 0:
            yield "A worker did not stop." if code is None else f"A worker exited with {code}."


_CHECKS: dict[str, Callable[[Evidence], Iterator[str] | list[str]]] = {
    "no delivered answer uncharged": _uncharged,
    "no step charged twice": _charged_twice,
    "no unanswered step charged": _unanswered,
    "every charge delivered, or given up by its caller": _undelivered,
    "the right price and payer": _mispriced,
    "no strict limit passed": _over_the_limit,
    "no plan's rule broken": lambda evidence: broken_rules(evidence.starts, evidence.calls),
    "no hold leaked": lambda evidence: evidence.leaked_holds,
    "audit clean": lambda evidence: evidence.audit,
    "Stripe events applied once": lambda evidence: evidence.misapplied_events,
    "no payment happened twice": lambda evidence: evidence.payments.repeated(),
    "no payment missed": lambda evidence: evidence.payments.missed(),
    "no refund happened twice": _refunded_twice,
    "no refund missed": _not_refunded,
    "the upgrade's commands succeed": lambda evidence: evidence.upgrade_problems,
    "SIGTERM drains a worker": _undrained,
    "histories sound": lambda evidence: evidence.histories.problems,
}


def judge(evidence: Evidence) -> dict[str, list[str]]:
    """Every check, with what breaks it."""
    return {name: list(check(evidence)) for name, check in _CHECKS.items()}
