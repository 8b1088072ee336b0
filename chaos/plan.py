"""The seeded, endless list of workflows to start, and the prices and limits they run under."""

import itertools
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal

from chaos.workflows import CLAUDE, EMBEDDER, GPT, OWN_ACTIVITY, Job, Step

PRICES = {GPT: 1, CLAUDE: 2, EMBEDDER: 1, f"activity:{OWN_ACTIVITY}": 3}
STRICT_LIMIT = 24
USER_BUDGET = 14
WORKFLOW_BUDGET = 6
PACK_CREDITS = 100
CUSTOMERS = ["paying-0", "paying-1", "paying-2"]
"""The organizations that Stripe moves from the free plan to paid ones during the run."""
OWN_KEY = "sk-own-key-4Tn8Rw2Kc6Xz"
LOSE_RESULT = "-lose-result"
"""In a step's name: the first attempt's result never reaches Temporal, as if the worker died just then."""
HANG = "-hang"
"""In a step's name: the first attempt is never answered, and keeps its place until it times out."""

ALLOWANCE = 1
"""Of the organizations that run up overage or buy top-ups."""
OVERAGE_CENTS = 50
TOP_UP_CREDITS, TOP_UP_CENTS, TOP_UP_THRESHOLD = 20, 700, 10

SETTINGS: dict[str, Any] = {
    "meter_sdk_calls": True,
    "plans": {
        "free": {"credits": STRICT_LIMIT, "user_budget": USER_BUDGET, "enforcement": "strict"},
        "empty": {"credits": 0, "enforcement": "strict"},
        "small": {"credits": 40},
        "roomy": {"credits": 100_000_000},
        "starter": {"stripe_prices": ["price_starter"]},
        "growth": {"stripe_prices": ["price_growth"]},
        "prepaid": {"credits": ALLOWANCE},
        "postpaid": {"credits": ALLOWANCE, "overage": {"price": OVERAGE_CENTS / 100, "limit": 1_000_000}},
    },
    "packs": {
        "boost": {"credits": PACK_CREDITS},
        "refill": {"credits": TOP_UP_CREDITS, "stripe_price": "price_refill"},
    },
    "models": {model: {"credits": PRICES[model]} for model in (GPT, CLAUDE, EMBEDDER)},
}
"""The last release's workers get these too, so it must know them all."""
PLACES, CREDIT_CAP, CALLS_OF_EACH_USER, TEAM_BUDGET = 3, 60, 20, 35
RULED_PLAN: dict[str, Any] = {
    "credits": 40,
    "enforcement": "strict",
    "rollover": {"months": 1},
    "refills": [{"credits": 30, "every": "week"}],
    "caps": [
        {"credits": CREDIT_CAP, "per": "7d"},
        {"calls": CALLS_OF_EACH_USER, "per": "7d", "each": "user"},
        {"calls": 8, "per": "1s"},
    ],
    "concurrent_calls": PLACES,
    "allowed_models": list(PRICES),
}
"""Only this release's workers get this plan, so the `ruled-` organizations begin after the upgrade."""
PLANS = {"roomy": "roomy", "small": "small", "own-keys": "free"} | dict.fromkeys(CUSTOMERS, "free")
"""Of the organizations that exist beforehand. The `strict-` ones are created by their first step."""

KINDS = {"regular": 6, "local": 8, "stream": 5, "embedding": 2, "metered": 2, "metered-local": 2}
KINDS |= {"fallback": 1, "one-attempt": 1, "impatient": 1, "sdk": 3, "sdk-local": 2}
_WORKFLOWS_PER_STRICT_ORGANIZATION = 8
_WORKFLOWS_PER_RULED_ORGANIZATION = 20
_WORKFLOWS_PER_BUYER = 5000
"""One organization may buy only 1,000 top-ups a month."""


class Stage(IntEnum):
    """How far the upgrade has come."""

    OLD_SCHEMA = 0
    OLD_WORKERS = 1
    SIDE_BY_SIDE = 2
    UPGRADED = 3

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")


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
    stage: Stage = Stage.UPGRADED

    @property
    def is_strict(self) -> bool:
        return self.job.organization.startswith("strict-")

    @property
    def is_ruled(self) -> bool:
        return self.job.organization.startswith("ruled-")

    @property
    def team(self) -> str | None:
        return "sales" if self.is_ruled and self.user != "cyd" else None

    @property
    def refund(self) -> Literal["by the operator", "on failure"] | None:
        """Only soft plans have refunds here, so that a strict limit can be judged by the usage rows alone."""
        if self.stage == Stage.OLD_SCHEMA or self.job.organization not in ("roomy", "small", "overage"):
            return None
        if self.stage == Stage.UPGRADED and self.ending and self.user != "ann":
            return "on failure"
        return "by the operator" if self.user != "cyd" else None

    @property
    def grant(self) -> int:
        """What its organization, which has nothing, is given once a step waits."""
        return sum(PRICES[step.model] for step in self.job.steps if step.kind == "waiting")


def steps_of(job: Job | None) -> list[Step]:
    return [*job.steps, *steps_of(job.child), *steps_of(job.sequel)] if job else []


def starts(seed: int, batch: int, current_stage: Callable[[], Stage], *, is_rigged: bool) -> Iterator[Start]:
    """For a rigged journal, every step loses a result. None waits, as it would soon have spent its grant."""
    chance, upgraded = random.Random(f"{seed}:plan"), 0
    for number in itertools.count():
        name, stage = f"w{number}", current_stage()
        # Each strict organization is asked for more than it has, so limits are reached all through the run.
        strict = f"strict-{number // _WORKFLOWS_PER_STRICT_ORGANIZATION}"
        [organization] = chance.choices([strict, *PLANS], [7, 12, 0.3, 3, 0.5, 0.5, 0.5])
        # The rarer runs take turns, so that a short run has them all.
        turn = (upgraded if stage == Stage.UPGRADED else number) % 20
        upgraded += stage == Stage.UPGRADED
        if stage > Stage.OLD_SCHEMA and turn in (0, 1):
            organization = ["overage", f"top-up-{number // _WORKFLOWS_PER_BUYER}"][turn]
        if stage == Stage.UPGRADED and turn in (5, 6, 10, 14):
            organization = f"ruled-{number // _WORKFLOWS_PER_RULED_ORGANIZATION}"
        if stage == Stage.UPGRADED and upgraded in (1, 6):
            steps = _steps(chance, name, list(KINDS))
            if organization.startswith("ruled-"):
                # More slow calls than the plan has places, so that even a short run waits for a turn.
                steps += [Step(f"{name}s{len(KINDS) + n}{HANG}", "regular", GPT) for n in range(PLACES + 2)]
            job = Job(organization, steps, lanes=len(steps))
        elif turn == 2 and not is_rigged and stage > Stage.OLD_SCHEMA:
            job = _job(chance, f"waiting-{number}", name, {"waiting": 1})
        elif turn == 3:
            job = Job("roomy", _steps(chance, name, ["turn"] * 8))
        elif batch > 1 and turn in (4, 8, 12, 16, 18):
            # These cost Temporal little, so they are what makes a long run quick.
            kind = "sdk-agent" if turn < 16 else "local"
            payer = chance.choice(["roomy"] * 5 + ["own-keys"])
            # A worker that drains first finishes the local steps of its runs.
            job = Job(
                payer, _steps(chance, name, [kind] * (batch // 2 if kind == "local" else batch)), lanes=5
            )
        else:
            job = _job(chance, organization, name, KINDS)
            if chance.random() < 0.2:
                job.child = _job(chance, organization, f"{name}c", KINDS)
            if chance.random() < 0.2:
                job.sequel = _job(chance, organization, f"{name}n", KINDS)
        for step in steps_of(job) if is_rigged else ():
            step.name = step.name.removesuffix(LOSE_RESULT) + LOSE_RESULT
        budget = WORKFLOW_BUDGET if job.organization == strict and chance.random() < 0.3 else None
        ending = _ending(chance, job) if chance.random() < 0.25 and not 0 < upgraded <= 6 else None
        user = chance.choice(["ann", "bob", "cyd"])
        # The operator never refunds cyd, so that even a short run is left with overage to invoice.
        yield Start(name, job, "cyd" if upgraded == 1 else user, budget, ending, stage)


def _job(chance: random.Random, organization: str, name: str, weights: dict[str, int]) -> Job:
    kinds = chance.choices(list(weights), list(weights.values()), k=chance.randint(2, 10))
    return Job(organization, _steps(chance, name, kinds), lanes=len(kinds) if chance.random() < 0.4 else 1)


def _steps(chance: random.Random, name: str, kinds: list[str]) -> list[Step]:
    return [
        Step(f"{name}s{n}{LOSE_RESULT if chance.random() < 0.08 else ''}", kind, chance.choice([GPT, CLAUDE]))
        for n, kind in enumerate(kinds)
    ]


def _ending(chance: random.Random, job: Job) -> Ending:
    step = chance.choice(steps_of(job))
    if chance.random() < 0.4 and step.kind != "waiting":
        step.kind = "abandoned-stream"
    return Ending("cancel" if chance.random() < 0.5 else "terminate", step, chance.uniform(0, 0.1))
