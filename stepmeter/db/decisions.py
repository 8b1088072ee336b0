"""What the guard routine is asked, and everything that it and the track routine can answer."""

from base64 import b64decode
from dataclasses import dataclass, fields
from datetime import UTC, datetime
from typing import Any, Literal

from stepmeter.core.errors import Budget
from stepmeter.core.requests import CredentialSource
from stepmeter.core.wire import Need, RunName, Ticket


class Question(Need):
    step_key: str
    organization_id: str
    user_id: str | None
    team: str | None
    budgets: dict[str, int]
    root_scope: str | None
    default_for: str | None
    platform_serves: bool
    wants_kept: bool
    attempt_id: str | None
    """Names the hold. None only asks, and holds nothing."""
    started_at: float | None
    was_called: bool
    may_skip: bool
    refundable: RunName | None
    """The run that loses its refund on failure if this step is refused."""
    has_key: bool
    """Whether there is any key to call with, even if `platform_models` forbids the model."""
    would_wait: bool
    skips_to: list[str]
    is_counted: bool
    """These three say whether an observed step is counted as one that would have been refused."""


@dataclass(frozen=True)
class SavedKey:
    id: int
    sealed: bytes
    source: CredentialSource
    spares: int
    """The keys that could take over from this one."""


@dataclass(frozen=True)
class Admitted:
    ticket: Ticket
    holds: bool
    saved_key: SavedKey | None
    would_be: "Refused | Unserved | None" = None
    """What enforcement would have decided about an observed step. Only one of its attempts is told."""


@dataclass(frozen=True)
class Kept:
    """An earlier attempt was answered and charged."""

    sealed: bytes


@dataclass(frozen=True)
class OtherModel:
    """The organization's default model is not the one that was asked about."""

    model_id: str


@dataclass(frozen=True)
class Refused:
    budget: Budget
    used: int
    held: int
    limit: int
    needed: int
    renews_at: datetime | None
    is_overdue: bool
    plan: str
    seats: int | None = None
    """None unless the organization's limit follows a subscription."""
    overage: int | None = None
    """How much of it the period has used."""
    overage_limit: int | None = None
    """None while the organization may have no overage."""
    owes_overage: bool = False
    cap: str | None = None
    """The cap's name. It is None if the budget is "cap" and the limit is `concurrent_calls`."""
    waits_its_turn: bool = False
    plan_ends_at: datetime | None = None
    """When the organization's subscription is set to end, if it is."""


@dataclass(frozen=True)
class Unserved:
    """There is nobody to charge, or no key to call with."""

    cause: Literal["unknown_organization", "no_credential", "not_on_platform"]


@dataclass(frozen=True)
class GivenUp:
    """Nobody waits for this attempt any more."""


Decision = Admitted | Kept | OtherModel | Refused | Unserved | GivenUp


@dataclass(frozen=True)
class Tracked:
    outcome: Literal["charged", "duplicate", "given_up", "no_room", "unknown_organization", "rejected"]
    credits: int
    alerted: bool
    earlier_answer: bytes | None
    frees_a_turn: bool = False
    """Whether calls wait for the place that this one has left."""
    would_be: Refused | Unserved | None = None
    """As in `Admitted`, for an observed call that went ahead in an outage."""


def decision_of(reply: dict[str, Any]) -> Decision:
    match reply["outcome"]:
        case "admitted":
            key = reply.get("credential")
            saved = key and SavedKey(key["id"], b64decode(key["sealed_key"]), key["source"], key["spares"])
            return Admitted(reply["ticket"], reply.get("holds", False), saved, _would_be(reply))
        case "kept":
            return Kept(b64decode(reply["answer"]))
        case "other_model":
            return OtherModel(reply["model"])
        case "given_up":
            return GivenUp()
    return _turned_away(reply)


def _turned_away(reply: dict[str, Any]) -> Refused | Unserved:
    if reply["outcome"] != "refused":
        return Unserved(reply["outcome"])
    facts = {each.name: reply[each.name] for each in fields(Refused) if each.name in reply}
    for name in filter(reply.get, ("renews_at", "plan_ends_at")):
        facts[name] = datetime.fromisoformat(reply[name]).astimezone(UTC)
    return Refused(**facts, is_overdue=reply["overdue"])


def _would_be(reply: dict[str, Any]) -> Refused | Unserved | None:
    return _turned_away(reply["would_be"]) if "would_be" in reply else None


def tracked_of(reply: dict[str, Any]) -> Tracked:
    earlier = b64decode(reply["answer"]) if reply.get("answer") else None
    return Tracked(
        reply["outcome"],
        reply.get("credits", 0),
        reply.get("alerted", False),
        earlier,
        reply.get("frees_a_turn", False),
        _would_be(reply),
    )
