"""What the SDK calls of one activity attempt share."""

import asyncio
import itertools
from dataclasses import dataclass, field

from stepmeter.core.errors import StepmeterError
from stepmeter.core.text import digest
from stepmeter.integrations.call import Call
from stepmeter.ledger.attempt import Caller
from stepmeter.ledger.step import Origin


@dataclass(kw_only=True)
class Scope:
    key: str
    """The same for every attempt of the activity."""
    origin: Origin | None
    """None for an activity that no workflow started."""
    activity_type: str
    caller: Caller
    wants_fresh: bool
    """Whether the workflow has started the activity under `fresh_answers`."""
    refusal: StepmeterError | None = None
    """The latest error with which a call was refused for good."""
    got_kept_answer: bool = False
    """Whether a call was given the answer that an earlier attempt had got."""
    calls: set[Call] = field(default_factory=set)
    """Those that are not settled yet."""
    _taken: dict[str, object] = field(default_factory=dict)

    def refusal_behind(self, error: Exception) -> StepmeterError | None:
        """The refusal that an error names as its cause, holds in a group, or quotes, as frameworks do.

        An error that merely came later, even while a refusal was being handled, is a failure of its own.
        """
        if self.refusal is None:
            return None
        causes: list[BaseException] = [error]
        for each in causes:
            if isinstance(each, StepmeterError) and each.non_retryable:
                return each
            if self.refusal.message in str(each):
                return self.refusal
            behind = (each.__cause__, *(each.exceptions if isinstance(each, BaseExceptionGroup) else ()))
            causes += [cause for cause in behind if cause is not None and cause not in causes]
        return None

    def take_key(self, *request: str | None) -> str:
        """Names a call by what it asks, not by its place, because a retry may ask in another order."""
        mine = object()
        keys = (digest(self.key, *request, number) for number in itertools.count())
        return next(key for key in keys if self._taken.setdefault(key, mine) is mine)

    def has_key(self, key: str) -> bool:
        return key in self._taken

    def free_key(self, key: str) -> None:
        """So that the SDK's retry of a failed call is the same step."""
        self._taken.pop(key, None)

    async def end_streams(self) -> None:
        """Charges the streams that the activity has left open, before its run can commit."""
        calls = list(self.calls)
        for call in calls:
            call.abandon_with_activity()
        if ended := [call.attempt.settled for call in calls if call.attempt.has_ended]:
            await asyncio.wait(map(asyncio.wrap_future, ended))
