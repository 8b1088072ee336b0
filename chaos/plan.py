"""The seeded, endless list of workflows to start, and the prices and limits they run under."""

import itertools
import random
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

from chaos.workflows import CLAUDE, GPT, OWN_ACTIVITY, Job, Step

PRICES = {GPT: 1, CLAUDE: 2, f"activity:{OWN_ACTIVITY}": 3}
STRICT_LIMIT = 24
USER_BUDGET = 14
WORKFLOW_BUDGET = 6
PACK_CREDITS = 100
CUSTOMERS = ["paying-0", "paying-1", "paying-2"]
"""The organizations that Stripe moves from the free plan to paid ones during the run."""
OWN_KEY = "sk-own-key-4Tn8Rw2Kc6Xz"
LOSE_RESULT = "-lose-result"
"""In a step's name: the first attempt's result never reaches Temporal, as if the worker died just then."""

SETTINGS: dict[str, Any] = {
    "sweep_interval_seconds": 3,
    "commit_after_seconds": 4,
    "plans": {
        "free": {"credits": STRICT_LIMIT, "user_budget": USER_BUDGET, "enforcement": "strict"},
        "small": {"credits": 40},
        "starter": {"stripe_prices": ["price_starter"]},
        "growth": {"stripe_prices": ["price_growth"]},
    },
    "packs": {"boost": {"credits": PACK_CREDITS}},
    "models": {model: {"credits": PRICES[model]} for model in (GPT, CLAUDE)},
}
PLANS = {"roomy": "enterprise", "small": "small", "own-keys": "free"} | dict.fromkeys(CUSTOMERS, "free")
"""Of the organizations that exist beforehand. The `strict-` ones are created by their first step."""

KINDS = {"regular": 4, "local": 4, "stream": 3, "fallback": 1, "metered": 1, "metered-local": 1}
_WORKFLOWS_PER_STRICT_ORGANIZATION = 15


@dataclass(frozen=True)
class Ending:
    """What is done to a workflow once the provider has been asked for `step`."""

    action: Literal["cancel", "terminate"]
    step: Step
    delay_seconds: float


@dataclass(frozen=True)
class Start:
    workflow_id: str
    job: Job
    user: str
    budget: int | None
    ending: Ending | None

    @property
    def is_strict(self) -> bool:
        return self.job.organization.startswith("strict-")


def steps_of(job: Job | None) -> list[Step]:
    return [*job.steps, *steps_of(job.child), *steps_of(job.sequel)] if job else []


def starts(seed: int) -> Iterator[Start]:
    chance = random.Random(f"{seed}:plan")
    for number in itertools.count():
        # Each strict organization is asked for more than it has, so limits are reached all through the run.
        strict = f"strict-{number // _WORKFLOWS_PER_STRICT_ORGANIZATION}"
        [organization] = chance.choices([strict, *PLANS], [10, 7, 1, 3, 1, 1, 1])
        job = _job(chance, organization, f"w{number}")
        if chance.random() < 0.2:
            job.child = _job(chance, organization, f"w{number}c")
        if chance.random() < 0.2:
            job.sequel = _job(chance, organization, f"w{number}n")
        budget = WORKFLOW_BUDGET if organization == strict and chance.random() < 0.3 else None
        ending = _ending(chance, job) if chance.random() < 0.25 else None
        yield Start(f"w{number}", job, chance.choice(["ann", "bob", "cyd"]), budget, ending)


def _job(chance: random.Random, organization: str, name: str) -> Job:
    kinds = chance.choices(list(KINDS), list(KINDS.values()), k=chance.randint(2, 6))
    steps = [
        Step(f"{name}s{n}{LOSE_RESULT if chance.random() < 0.08 else ''}", kind, chance.choice([GPT, CLAUDE]))
        for n, kind in enumerate(kinds)
    ]
    return Job(organization, steps, at_once=chance.random() < 0.4)


def _ending(chance: random.Random, job: Job) -> Ending:
    step = chance.choice(steps_of(job))
    if chance.random() < 0.4:
        step.kind = "abandoned-stream"
    return Ending("cancel" if chance.random() < 0.5 else "terminate", step, chance.uniform(0, 0.1))
