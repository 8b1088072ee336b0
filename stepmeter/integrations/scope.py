"""What the SDK calls of one activity attempt share."""

import itertools
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

from stepmeter.core.errors import StepmeterError
from stepmeter.core.text import digest
from stepmeter.ledger.step import Origin

if TYPE_CHECKING:
    from stepmeter.integrations.call import Call
    from stepmeter.integrations.sdk_meter import SdkMeter


@dataclass
class Scope:
    meter: "SdkMeter"
    key: str
    """The same for every attempt of the activity."""
    origin: Origin | None
    """None for an activity that no workflow started."""
    activity_type: str
    is_interrupted: Callable[[], Awaitable[bool]]
    """Whether the attempt has been stopped by a timeout or a shutdown, which its caller did not choose."""
    refusal: StepmeterError | None = None
    """Of the latest call, if it was refused for good."""
    has_refused: bool = False
    calls: set["Call"] = field(default_factory=set)
    """Those that are not settled yet."""
    _taken: dict[str, object] = field(default_factory=dict)

    def refuse(self, refusal: StepmeterError) -> None:
        self.refusal, self.has_refused = refusal, True

    def refusal_behind(self, error: Exception) -> StepmeterError | None:
        """What has made the activity fail, however a framework has wrapped or hidden it."""
        found = StepmeterError.find(error) if self.has_refused else None
        return self.refusal or (found if found and found.non_retryable else None)

    def take_key(self, *request: str | None) -> str:
        """Names a call by what it asks, not by its place, because a retry may ask in another order."""
        mine = object()
        keys = (digest(self.key, *request, number) for number in itertools.count())
        return next(key for key in keys if self._taken.setdefault(key, mine) is mine)

    def free_key(self, key: str) -> None:
        """So that the SDK's retry of a failed call is the same step."""
        self._taken.pop(key, None)


current_scope: ContextVar[Scope | Literal["charged"] | None] = ContextVar("stepmeter_scope", default=None)
"""It is "charged" within a step, whose calls must not be charged again."""
