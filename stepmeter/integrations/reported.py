"""`report_usage`, by which the user's own work says what it has used."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from decimal import Decimal
from types import FrameType
from typing import Any

from temporalio import activity

from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.requests import Usage
from stepmeter.workflows.blocks import Block, open_blocks
from stepmeter.workflows.covering import Covering
from stepmeter.workflows.payer import current_payer

_logger = logging.getLogger("stepmeter")

_NOT_METERED = (
    "`report_usage` charges nothing here. Call it inside a `@metered` activity or a `meter.spend` block. "
    "A thread that you start yourself needs their context, which `asyncio.to_thread` passes on."
)


@dataclass
class Reported:
    """What one piece of work has reported so far."""

    quantity: Decimal | None = None
    usage: Usage = field(default_factory=Usage)
    cost: Decimal | None = None


@dataclass(eq=False)
class OwnWork(Covering):
    """A block of the user's code that has one price. It reaches as far as a `bill_to`, until it ends."""

    organization_id: str | None = None
    """Who pays that price. It is None where that is not known."""
    reported: Reported = field(default_factory=Reported)
    is_in_generator: bool = False

    def _new_block(self, generator: FrameType | None = None) -> Block:
        self.is_in_generator = generator is not None
        return Block(maker=self, generator=generator)


def _work_of(block: Block) -> OwnWork | None:
    return block.maker if isinstance(block.maker, OwnWork) and not block.has_ended else None


def is_in_own_works_price() -> bool:
    """Whether an SDK call here is paid for already. A `bill_to` for another organization ends that."""
    named = None
    for block in reversed(open_blocks()):
        if (work := _work_of(block)) and (named is None or work.organization_id in (None, named)):
            return True
        if named is None and block.payer:
            named = block.payer["organization_id"]
    return False


def report_usage(
    *, quantity: checks.Quantity | None = None, usage: Usage | None = None, cost: Decimal | None = None
) -> None:
    """Says what the `@metered` activity or `meter.spend` block around this call has used, in total.

    A later report replaces the values that it gives. A wrong value is logged as an error and left out. It is
    not raised, because the work is done by now and its result would be lost.

    Args:
        quantity: The units to charge, in place of those that were asked for.
        usage: The tokens, for reports and for a price that follows the cost.
        cost: What the work has cost you, in US dollars.
    """
    work = next(filter(None, map(_work_of, reversed(open_blocks()))), None)
    if work is None:
        if activity.in_activity() and current_payer() is None:
            # Nobody could be charged anyway. This is how a test's `ActivityEnvironment` runs an activity.
            return _logger.warning(_NOT_METERED)
        raise InvalidRequest(_NOT_METERED)
    given: dict[str, tuple[Any, Callable[[Any], object]]] = {
        "quantity": (quantity, checks.optional_quantity),
        "usage": (usage, checks.usage),
        "cost": (cost, checks.cost),
    }
    for name, (value, check) in given.items():
        try:
            if value is not None:
                setattr(work.reported, name, check(value))
        except InvalidRequest as error:
            _logger.error("`report_usage` ignores this `%s`, so it is not charged. %s", name, error)


def call_reporting(
    organization_id: str, function: Callable[..., Any], *arguments: Any
) -> tuple[Any, Reported]:
    """Runs a blocking activity in a pool's process, from where its report must travel with its result."""
    with (work := OwnWork(organization_id)):
        return function(*arguments), work.reported
