"""`meter.spend`: runs a block of the user's own code as one of the ledger's attempts."""

import os
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import replace
from decimal import Decimal

from temporalio import workflow

from stepmeter.core import checks
from stepmeter.core.background import to_the_end
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.wire import Payer
from stepmeter.integrations.context import current_place
from stepmeter.integrations.reported import OwnWork, Reported
from stepmeter.integrations.scope import Scope
from stepmeter.ledger import keys
from stepmeter.ledger.attempt import Attempt, Caller, Failed, Released
from stepmeter.ledger.ledger import Ledger
from stepmeter.ledger.step import Answer, Request
from stepmeter.providers.target import Measurement
from stepmeter.workflows.blocks import Block
from stepmeter.workflows.payer import direct_payer, payer_within


class Spending:
    """What a `meter.spend` block is given."""

    __slots__ = ("_has_ended", "_reported", "credits", "is_duplicate")

    def __init__(self, quantity: Decimal | None) -> None:
        self.is_duplicate = False
        """True if the key was charged already. The block runs all the same, free of charge."""
        self.credits: int | None = None
        """What the block was charged, once it has ended. For a duplicate, it is the first one's charge."""
        self._reported, self._has_ended = Reported(quantity), False

    @property
    def quantity(self) -> checks.Quantity | None:
        """The units that will be charged. Set it if the block uses more or fewer than it has asked for."""
        quantity = self._reported.quantity
        return quantity if quantity is None or quantity % 1 else int(quantity)

    @quantity.setter
    def quantity(self, value: checks.Quantity) -> None:
        if self._has_ended:
            raise InvalidRequest("This `meter.spend` block has ended. Set `quantity` inside the block.")
        self._reported.quantity = checks.quantity(value)


def spender(
    organization_id: checks.Id,
    user_id: checks.Id | None,
    team: checks.Id | None,
    source: str | None,
    source_id: checks.Id | None,
) -> Payer:
    """The payer of a block. It takes the labels and budgets of a `bill_to` for the same organization."""
    if workflow.in_workflow():
        raise InvalidRequest("`meter.spend` is for code outside workflows. Use a `@metered` activity.")
    payer = payer_within(organization_id, user_id, source, source_id, None, team=team)
    with Block(payer):
        return direct_payer() or payer


@asynccontextmanager
async def spend(ledger: Ledger, request: Request) -> AsyncIterator[Spending]:
    scope, spending = current_place().scope, Spending(request.quantity)
    if scope and scope.origin:
        request = replace(request, origin=scope.origin)
    with _with_step_key(request, scope) as request:
        attempt = await _begin(ledger, request, scope, spending)
        work = OwnWork(request.organization_id, spending._reported)
        try:
            with work:
                yield spending
        except BaseException as error:
            if attempt and work.is_in_generator and isinstance(error, GeneratorExit):
                await _charge(attempt, spending)  # Its reader has had an item from the block, and has left.
            elif attempt:
                await to_the_end(attempt.end(Failed(error)))
            raise
        finally:
            spending._has_ended = True
        if attempt:
            await _charge(attempt, spending)


def measurement_of(reported: Reported) -> Measurement:
    return Measurement(reported.usage, stated_cost=reported.cost, quantity=reported.quantity)


@contextmanager
def _with_step_key(request: Request, scope: Scope | None) -> Iterator[Request]:
    """In an activity, a block without a key is named as an SDK call is, so that a retry is free."""
    if request.step_key or scope is None:
        yield replace(request, step_key=request.step_key or os.urandom(16).hex())
        return
    payer = request.payer
    labels = (payer["organization_id"], payer["user_id"], payer.get("team"), payer["source_id"])
    key = scope.take_key("spend", *labels, *request.model or (), str(request.quantity))
    try:
        yield replace(request, step_key=key)
    except BaseException:
        scope.free_key(key)
        raise


async def _begin(ledger: Ledger, request: Request, scope: Scope | None, spending: Spending) -> Attempt | None:
    """None if the request's key has been charged."""
    store = ledger.guard.store
    _, charge = await keys.recall(store, request) if request.idempotency_key else (None, None)
    if charge:
        spending.is_duplicate, spending.credits = True, charge.credits
        return None
    attempt = await ledger.begin(request, scope.caller if scope else Caller())
    assert isinstance(attempt, Attempt), "No answer is kept for a block."
    try:
        if request.idempotency_key:
            # The attempt keeps the credits for as long as the block runs, so the stored hold need not last.
            await keys.remember(store, attempt.admission, 0)
    except BaseException as error:
        await to_the_end(attempt.end(Failed(error)))
        raise
    return attempt


async def _charge(attempt: Attempt, spending: Spending) -> None:
    answer = Answer(None, attempt.admission.elapsed_ms(), measurement_of(spending._reported))
    result = await attempt.end(answer)
    if isinstance(result, Released):
        raise result.error
    spending.credits = result.receipt["credits"]
    # Another block with the same key has ended first.
    spending.is_duplicate = result.is_tracked and not result.is_new and result.unrecorded is None
