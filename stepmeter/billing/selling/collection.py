"""The two halves of every payment. Either may be repeated, run twice at once or die at any point.

Idempotency keys last a day, so they only save litter. A payment happens once because its row names one
object in Stripe, only that object is ever confirmed, and Stripe lets an object be paid once. A restored
backup can lose the row, so both halves first look in Stripe for what the database lacks (`recovery.py`).
"""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store
from stepmeter.billing.api import StripeApi, connect
from stepmeter.billing.selling import consent, invoices, purchases, recovery, spares
from stepmeter.billing.selling.outcome import CANCELLED, PaymentOutcome
from stepmeter.core.errors import DatabaseUnavailable, StepmeterError
from stepmeter.db import organizations, payments
from stepmeter.settings import Settings

_CREATE = {"overage": invoices.create, "top_up": purchases.create}
_CONFIRM = {"overage": invoices.confirm, "top_up": purchases.confirm}
_MOST_OBJECTS_IN_ONE_RUN = 3
Report = dict[str, str | None]


async def prepare(store: Store, key: str) -> Report:
    """Creates the payment's object in Stripe, which moves no money yet, and stores its id."""
    payment = await store.run(payments.get, key)
    if payment and payment["check_at"] and payment["stripe_id"] is None:
        if payment["void_reason"]:
            await store.run(record, store.settings, payment, PaymentOutcome("void", payment["void_reason"]))
        elif not await store.run(payments.pause):
            async with _asking_stripe(store, key) as stripe:
                if await recovery.look_first(store, stripe, payment):
                    await _create(store, stripe, payment)
    return _report(await store.run(payments.get, key))


async def _create(store: Store, stripe: StripeApi, payment: RowMapping) -> None:
    made = await _CREATE[payment["kind"]](store, stripe, payment)
    if isinstance(made, PaymentOutcome):
        return await store.run(record, store.settings, payment, made)
    await store.run(payments.bind, payment["key"], made)
    after = await store.run(payments.get, payment["key"])
    if payment["kind"] == "overage" and (after is None or after["stripe_id"] != made):
        await spares.delete_draft(stripe, made)  # Another attempt was quicker.


async def confirm(store: Store, key: str) -> Report:
    """Lets the stored object move the money, or sees what has become of it, and records the outcome."""
    for _ in range(_MOST_OBJECTS_IN_ONE_RUN):
        payment = await store.run(payments.get, key)
        if not (payment and payment["check_at"] and payment["stripe_id"]):
            break
        async with _asking_stripe(store, key) as stripe:
            outcome = await _CONFIRM[payment["kind"]](store, stripe, payment)
        if outcome:
            await store.run(record, store.settings, payment, outcome)
            break
        await prepare(store, key)
    return _report(await store.run(payments.get, key))


@asynccontextmanager
async def _asking_stripe(store: Store, key: str) -> AsyncIterator[StripeApi]:
    """Connects to Stripe. If Stripe cannot be asked, the payment shows why while its workflow retries."""
    try:
        async with connect(store.settings, retries=False) as stripe:
            yield stripe
    except StepmeterError as error:
        if not isinstance(error, DatabaseUnavailable):
            await store.run(payments.note, key, delay=error.message)
        raise


async def record(
    connection: AsyncConnection, settings: Settings, seen: RowMapping, outcome: PaymentOutcome
) -> None:
    """Writes a payment's outcome, unless the payment has moved on since it was `seen`."""
    id, state = seen["organization_id"], outcome.state
    await organizations.lock_all(connection, [id])
    payment = await payments.get(connection, seen["key"], lock=True)
    # An attempt that was overtaken knows nothing of the object that may be moving money by now.
    if not (payment and payment["check_at"] and payment["stripe_id"] == seen["stripe_id"]):
        return
    is_bad_news = state in ("unpaid", "failed") and state != payment["state"]
    await payments.change(
        connection,
        payment,
        state=state,
        problem=outcome.problem,
        delay=None,
        check_at=payment["check_at"] if state in ("pending", "unpaid") else None,
        alert_due=payment["alert_due"] or (is_bad_news and settings.alerts.enabled),
    )
    if state == "failed" and consent.is_agreed(await payments.agreement(connection, id), payment):
        await payments.suspend_agreement(connection, id, str(outcome.problem))
        await organizations.record_change(connection, id, "Automatic top-ups stopped: a purchase failed")
    if state == "void":
        await stop_top_ups_if_cancelled(connection, payment)


async def stop_top_ups_if_cancelled(connection: AsyncConnection, payment: RowMapping) -> None:
    """Stops a locked organization's top-ups if the operator cancelled this one, or the next would follow."""
    if payment["kind"] != "top_up" or not (payment["void_reason"] or "").startswith(CANCELLED):
        return
    id = payment["organization_id"]
    agreed = await payments.agreement(connection, id)
    if agreed and consent.is_agreed(agreed, payment) and not agreed["stopped_reason"]:
        await payments.suspend_agreement(connection, id, "The operator cancelled a purchase.")
        cause = "Automatic top-ups stopped: a purchase was cancelled"
        await organizations.record_change(connection, id, cause)


def _report(payment: RowMapping | None) -> Report:
    if payment is None:
        return {"state": "unknown: it was replaced or deleted, or it is another deployment's"}
    return {name: payment[name] for name in ("organization_id", "state", "stripe_id", "problem")}
