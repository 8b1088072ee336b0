"""Counts what a run went through, and what that cost the operator."""

from collections import Counter

from chaos.judge import Evidence
from chaos.limits import calls_by_organization, most_at_once
from chaos.plan import steps_of
from chaos.provider import Call


def figures(evidence: Evidence) -> dict[str, dict[str, int]]:
    histories, asked = evidence.histories, evidence.calls.keys()
    planned = [step for start in evidence.starts for step in steps_of(start.job)]
    owners, payments = evidence.owners(), evidence.payments
    charged = {row.step for row in evidence.billed}
    answered = {step for step in asked if evidence.answers(step)}
    repeated = [call for step in answered for call in evidence.answers(step)[:-1]]
    full = [whose.split()[0] for whose, credits, limit in evidence.spending() if credits == limit]
    ruled = calls_by_organization(evidence.starts, evidence.calls).values()
    return {
        "steps": {
            "reached the provider": len(asked),
            "answered": len(answered),
            "delivered": len(histories.delivered),
            "charged": len(charged),
            "on own keys": sum(row.credits == 0 for row in evidence.billed),
            "cancelled streams that had to be charged": len(evidence.cancelled_streams()),
            "answered, never delivered or charged": len(answered - charged - histories.delivered.keys()),
        },
        "charged and never delivered": Counter(why or "no excuse" for why in evidence.undelivered().values()),
        "steps by stage of the upgrade": Counter(
            str(start.stage) for name, start in owners.items() if name in asked
        ),
        "kinds": Counter(step.kind for step in planned if step.name in asked),
        "runs": {**histories.closings, **histories.sightings},
        "provider": Counter(call.conduct for calls in evidence.calls.values() for call in calls),
        "faults": Counter(f"{fault.target} {fault.how}" for fault in evidence.faults),
        "Stripe": {
            "deliveries": evidence.stripe_deliveries,
            **Counter(f"{charge.kind}s paid" for charge in payments.charges),
            **payments.faults,
        },
        "workflows refunded": Counter(
            f"{start.refund}, {start.stage!s}"
            for start in evidence.starts
            if start.workflow_id in evidence.refunds.booked
        ),
        "plans with rules": {
            "calls": sum(map(len, ruled)),
            "most calls of one organization at once": max(map(most_at_once, ruled), default=0),
            "calls in flight on a worker as it was killed": sum(
                fault.how == "SIGKILL" and fault.key == call.key and call.began < fault.began < call.ended
                for calls in ruled
                for call in calls
                for fault in evidence.faults
            ),
        },
        "workers": {"panics in Temporal's core": evidence.panics},
        "strict limits used to the last credit": Counter(full),
        "holds": {"left by crashes, then expired": evidence.holds_of_crashes},
        "provider paid twice": {
            "steps": len({call.step for call in repeated}),
            "extra answers": len(repeated),
            **Counter(_why_lost(evidence, call) for call in repeated),
        },
    }


def _why_lost(evidence: Evidence, call: Call) -> str:
    if call.conduct == "answer at the timeout":
        return "came at the timeout"
    targets = (target for target in ("worker", "PostgreSQL", "Temporal") if evidence.struck(call, target))
    return f"near a {target} fault" if (target := next(targets, None)) else "near no fault"
