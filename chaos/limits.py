"""Holds the provider's log against the rules of `RULED_PLAN` that count calls."""

from collections import Counter, defaultdict
from collections.abc import Iterator

from chaos.plan import CALLS_OF_EACH_USER, PLACES, Start, steps_of
from chaos.provider import Call
from chaos.workflows import BROKEN_MODEL

_SECONDS_TO_NOTICE = 0.5
"""How long after a caller has hung up the provider may still count its call."""


def calls_by_organization(starts: list[Start], calls: dict[str, list[Call]]) -> dict[str, list[Call]]:
    found = defaultdict(list)
    for start in starts:
        for step in steps_of(start.job) if start.is_ruled else ():
            found[start.job.organization] += calls.get(step.name, [])
    return found


def most_at_once(calls: list[Call]) -> int:
    """A retry takes over its step's place, so an earlier call stops counting when the next one begins."""
    changes, next_began = [], dict[str, float]()
    for call in sorted(calls, key=lambda call: -call.began):
        is_prompt = call.answered and call.conduct == "answer"
        ended = call.ended if is_prompt else call.ended - _SECONDS_TO_NOTICE
        ended = min(ended, next_began.get(call.step, ended))
        next_began[call.step] = call.began
        if ended > call.began:
            changes += [(call.began, 1), (ended, -1)]
    most = present = 0
    for _, change in sorted(changes):
        present += change
        most = max(most, present)
    return most


def broken_rules(starts: list[Start], calls: dict[str, list[Call]]) -> Iterator[str]:
    for organization, made in calls_by_organization(starts, calls).items():
        if (most := most_at_once(made)) > PLACES:
            yield f"{organization} had {most} calls at once, and has {PLACES} places."
        if any(BROKEN_MODEL.endswith(call.model) for call in made):
            yield f"{organization} called a model that its plan does not allow."
    steps = Counter(
        f"{start.user} of {start.job.organization}"
        for start in starts
        for step in steps_of(start.job)
        if start.is_ruled and calls.get(step.name)
    )
    for user, count in steps.items():
        if count > CALLS_OF_EACH_USER:
            yield f"{count} steps of {user} reached the provider, and the cap is {CALLS_OF_EACH_USER}."
