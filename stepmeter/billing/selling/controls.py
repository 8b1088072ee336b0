"""The operator's hand on collection: seeing payments, pausing them all, and cancelling or settling some."""

from collections.abc import Collection, Sequence
from contextlib import suppress

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.payments import record_invoices
from stepmeter.accounts.store import Store
from stepmeter.billing.api import connect
from stepmeter.billing.selling import collection
from stepmeter.billing.selling.invoices import is_too_late_to_void
from stepmeter.billing.selling.outcome import CANCELLED, PaymentOutcome
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest, StepmeterError
from stepmeter.core.money import from_minor_units
from stepmeter.core.text import quoted, shorten
from stepmeter.db import payments
from stepmeter.records import CollectionStatus, Payment, from_row


class CollectionControls:
    _store: Store

    async def payments(
        self, organization_id: checks.Id, *, before: int | None = None, limit: int = 100
    ) -> list[Payment]:
        """One page of overage invoices and top-ups, newest first. For the next, pass the last id."""
        before = None if before is None else checks.row_id("before", before)
        async with self._store.organization(organization_id) as (connection, row):
            rows = await payments.page(connection, row["id"], before, checks.page_size(limit))
            is_paused = await payments.pause(connection) is not None
        return [_shown(each, is_paused) for each in rows]

    async def collection_status(self) -> CollectionStatus:
        """Says whether collection is paused, and how many payments are open in all organizations."""
        pause = await self._store.run(payments.pause) or {"paused_at": None, "reason": None}
        waiting = await self._store.run(payments.count_open)
        return from_row(CollectionStatus, pause, is_paused=bool(pause["paused_at"]), open_payments=waiting)

    async def pause_collection(self, *, reason: str | None = None) -> CollectionStatus:
        """Stops every overage invoice and top-up from taking money. They are still recorded, and wait."""
        await self._store.run(payments.set_pause, True, _reason(reason))
        return await self.collection_status()

    async def resume_collection(self) -> CollectionStatus:
        """Lets the waiting payments go at the next sweep. Each first checks that its reason still holds."""
        await self._store.run(payments.set_pause, False)
        return await self.collection_status()

    async def cancel_payment(
        self, organization_id: checks.Id, payment_id: int, *, reason: str | None = None
    ) -> Payment:
        """Calls off a payment that has taken no money. It is an `InvalidRequest` if it is too late.

        Overage is then forgiven. Top-ups stop until the organization agrees again, or the next would follow.
        If Stripe cannot be reached, the payment stays open but takes no further step, except to be voided.
        """
        id, store = checks.organization_id(organization_id), self._store
        why = ": ".join(filter(None, (CANCELLED, _reason(reason))))
        key = await _call_off(store, id, checks.row_id("payment_id", payment_id), why)
        report = None
        with suppress(StepmeterError):  # The payment's workflow tells Stripe once it can be reached.
            report = await collection.confirm(store, key)
        if report:
            await _check_it_was_in_time(store, key, report)
        async with store.organization(id, lock=True) as (connection, _):
            payment = await _existing(connection, id, payment_id)
            if payment["check_at"]:  # Stripe was not reached. Otherwise the voiding has stopped top-ups.
                await collection.stop_top_ups_if_cancelled(connection, payment)
        return _shown(payment, is_paused=False)


async def open_payments(store: Store, before: int | None, limit: int) -> list[tuple[str, Payment]]:
    """One page of all organizations' open payments, newest first, each with its organization's id."""
    before = None if before is None else checks.row_id("before", before)
    rows = await store.run(payments.page, None, before, limit)
    is_paused = await store.run(payments.pause) is not None
    return [(row["organization_id"], _shown(row, is_paused)) for row in rows]


async def _existing(connection: AsyncConnection, organization_id: str, payment_id: int) -> RowMapping:
    if payment := await payments.by_id(connection, organization_id, payment_id):
        return payment
    raise InvalidRequest(f"The organization {quoted(organization_id)} has no payment {payment_id}.")


async def _call_off(store: Store, organization_id: str, payment_id: int, why: str) -> str:
    """Marks a payment as called off, which ends one that has not reached Stripe. Returns its key."""
    async with store.organization(organization_id, lock=True) as (connection, _):
        payment = await _existing(connection, organization_id, payment_id)
        if payment["state"] == "paid":
            raise InvalidRequest(
                f"The payment {payment_id} is paid. Refund {payment['stripe_id']} in Stripe."
            )
        if payment["check_at"] is None:
            return str(payment["key"])
        await payments.note(connection, payment["key"], void_reason=why)
        if payment["stripe_id"] is None:
            await collection.record(connection, store.settings, payment, PaymentOutcome("void", why))
    return str(payment["key"])


async def _check_it_was_in_time(store: Store, key: str, report: collection.Report) -> None:
    if report["state"] in ("paid", "pending", "unpaid"):
        await store.run(payments.note, key, void_reason=None)
        raise _too_late(report["stripe_id"])


async def _check_all_can_be_voided(store: Store, invoices: Sequence[RowMapping]) -> None:
    """Asks Stripe about every invoice before any is voided, so that a refusal forgives none of them."""
    for payment in invoices:
        if payment["stripe_id"]:
            async with connect(store.settings, retries=False) as stripe:
                is_too_late = await is_too_late_to_void(stripe, payment["stripe_id"])
            if is_too_late:
                await collection.confirm(store, payment["key"])  # A paid one is no obstacle the next time.
                raise _too_late(payment["stripe_id"])


def _too_late(stripe_id: str | None) -> InvalidRequest:
    return InvalidRequest(
        f"It is too late to cancel {stripe_id}: it is paid, or its debit is under way. Refund it in Stripe."
    )


async def settle_overage(store: Store, organization_id: str, collects: bool) -> Collection[str]:
    """Invoices or forgives all the overage of an organization that is about to be deleted.

    Returns the keys of the invoices that are issued and not due yet, which Stripe goes on collecting.
    """
    async with store.organization(organization_id, lock=True) as (connection, _):
        if collects:
            await record_invoices(connection, organization_id, is_final=True)
        invoices = await payments.open_invoices(connection, organization_id)
    if not collects:
        await _check_all_can_be_voided(store, invoices)
    left_to_stripe = []
    for payment in invoices:
        key = payment["key"]
        if not collects:
            await _call_off(
                store, organization_id, payment["id"], "Forgiven when its organization was deleted"
            )
            await _check_it_was_in_time(store, key, await collection.confirm(store, key))
            continue
        await collection.prepare(store, key)
        report = await collection.confirm(store, key)
        kept = f"The organization {quoted(organization_id)} was not deleted"
        pause = await store.run(payments.pause)
        if pause and report["state"] in ("pending", "unpaid"):
            raise InvalidRequest(f"{kept}, because collection is paused. Resume it, or forgive the overage.")
        if report["state"] == "unpaid":
            raise InvalidRequest(f"{kept}, because its overage is unpaid. {report['problem']}")
        if report["state"] == "pending" and report["problem"]:  # Stripe would never collect a draft.
            raise InvalidRequest(f"{kept}, because its overage cannot be collected yet. {report['problem']}")
        if report["state"] == "pending" and report["stripe_id"]:
            left_to_stripe.append(key)
    return left_to_stripe


def _reason(reason: str | None) -> str | None:
    if reason is not None and not isinstance(reason, str):
        raise InvalidRequest("`reason` must be text.")
    return shorten(reason or "", 1000) or None


def _shown(row: RowMapping, is_paused: bool) -> Payment:
    problem = row["problem"]
    if row["double_of"]:
        problem = f"It was made for the same reason as {row['double_of']}."
    elif row["check_at"] and row["void_reason"]:
        problem = f"{row['void_reason']} (Stripe is still to be told)"
    elif row["check_at"]:
        problem = problem or ("Collection is paused." if is_paused else row["delay"])
    return from_row(Payment, row, amount=from_minor_units(row["amount"], row["currency"]), problem=problem)
