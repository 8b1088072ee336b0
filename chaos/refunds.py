"""Refunds workflows while they run and things crash, and judges that against the usage rows."""

import asyncio
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field

from chaos.patience import insisting
from chaos.plan import Stage, Start
from stepmeter import InvalidRequest, Stepmeter


class Operator:
    """Asks for each refund twice at once, and again whenever a reply is lost."""

    def __init__(self, meter: Stepmeter) -> None:
        self._meter = meter
        self.confirmed: Counter[str] = Counter()
        """The credits that the replies named, by workflow."""

    async def refund(self, start: Start) -> None:
        await asyncio.gather(self._ask(start), self._ask(start))

    async def _ask(self, start: Start) -> None:
        usage, organization = self._meter.usage, start.job.organization
        with suppress(InvalidRequest):  # It has not been charged yet.
            if refund := await insisting(lambda: usage.refund(organization, workflow_id=start.workflow_id)):
                self.confirmed[start.workflow_id] += refund.credits


@dataclass
class Refunds:
    """Each count is by the outermost workflow's id."""

    booked: dict[str, int] = field(default_factory=dict)
    confirmed: dict[str, int] = field(default_factory=dict)

    def repeated(self, starts: list[Start], billed: Counter[str]) -> Iterator[str]:
        for start in starts:
            id = start.workflow_id
            booked, confirmed = self.booked.get(id, 0), self.confirmed.get(id, 0)
            was_terminated = start.ending is not None and start.ending.action == "terminate"
            is_due = start.refund == "by the operator" or (start.refund == "on failure" and was_terminated)
            if booked > (billed[id] if is_due else 0):
                yield f"{id} was charged {billed[id]} credits and refunded {booked}. Was one due? {is_due}."
            if confirmed > booked:
                yield f"The replies say that {id} was refunded {confirmed} credits, and the books {booked}."

    def missed(self, starts: list[Start], billed: Counter[str], charged_steps: set[str]) -> Iterator[str]:
        for start in starts:
            id = start.workflow_id
            # The last release's workers tie a child to its parent through the parent's own charges.
            is_tied = start.stage == Stage.UPGRADED or any(s.name in charged_steps for s in start.job.steps)
            if start.refund == "by the operator" and is_tied and self.booked.get(id, 0) < billed[id]:
                yield f"{id} was charged {billed[id]} credits, and refunded only {self.booked.get(id, 0)}."
