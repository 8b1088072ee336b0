"""Serves an answer that is too long for one payload, a part at a time."""

import asyncio
from dataclasses import dataclass

from temporalio import activity
from temporalio.client import Client
from temporalio.common import RawValue

from stepmeter.activities.history import earlier_results
from stepmeter.core import wire
from stepmeter.core.errors import StepmeterError
from stepmeter.ledger.journal import Journal

_KEPT_SECONDS = 60


@dataclass
class _Opened:
    parts: dict[int, RawValue]
    expiry: asyncio.TimerHandle


class LongAnswers:
    """Fetches an answer once, and remembers its parts until the last is read or nobody asks for a minute."""

    def __init__(self, journal: Journal, client: Client) -> None:
        self._journal, self._client = journal, client
        self._opened: dict[tuple[str | None, str, str], _Opened] = {}

    async def part(self, organization_id: str, step_key: str, number: int) -> RawValue:
        name = (activity.info().workflow_run_id, organization_id, step_key)
        if opened := self._opened.pop(name, None):
            opened.expiry.cancel()
        parts = opened.parts if opened and number in opened.parts else await self._fetch(*name[1:])
        if number not in parts:
            raise StepmeterError("The step's answer was too long for one payload, and is no longer kept.")
        if number + 1 in parts:
            expiry = asyncio.get_running_loop().call_later(_KEPT_SECONDS, self._opened.pop, name, None)
            self._opened[name] = _Opened(parts, expiry)
        return parts.pop(number)

    async def _fetch(self, organization_id: str, step_key: str) -> dict[int, RawValue]:
        if charge := await self._journal.kept(organization_id, step_key):
            text = charge.answer.encoded.decode()
            return {number: wire.pack(wire.part(text, number)) for number in range(wire.count_parts(text))}
        # The run has been reset since, so the parts are in the history of the run that first read them.
        earlier = earlier_results(self._client, {"organization_id": organization_id, "step_key": step_key})
        return {argument["part"]: result async for argument, result in earlier}
