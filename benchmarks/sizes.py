"""How much work each measure does."""

from dataclasses import dataclass

STEPS_PER_WORKFLOW = 5


@dataclass(frozen=True)
class Sizes:
    with_peers: bool = True
    rounds: int = 9
    comparison_rounds: int = 16
    """With fewer, a contender's interval against its twin is often wider than 3%."""
    at_a_time: int = 30
    workflows: int = 60
    """For each contender in each round."""
    warm_up_workflows: int = 30
    lone_workflows: int = 5
    lone_calls: int = 100
    ledger_steps: int = 1_500
    usage_rows: int = 1_000_000
    """In the smaller database. The larger has ten times as many, and so on below."""
    own_usage_rows: int = 10_000
    samples: int = 40
    long_steps: int = 200
    long_rounds: int = 3
    memory_steps: int = 2_000
    cached_workflows: int = 200
    open_runs: int = 10_000
    seat_changes: int = 100
    """In the shorter past, which also has ten times as many spent grants, and a hundred of pending steps."""
    idle_seconds: int = 135
    """Long enough to see the lease renewed twice."""


FULL = Sizes()
QUICK = Sizes(
    rounds=2,
    comparison_rounds=2,
    workflows=30,
    warm_up_workflows=10,
    lone_workflows=2,
    lone_calls=20,
    ledger_steps=300,
    usage_rows=10_000,
    own_usage_rows=100,
    samples=10,
    long_steps=10,
    long_rounds=2,
    memory_steps=300,
    cached_workflows=40,
    open_runs=1_000,
    seat_changes=20,
)
