"""Lets the operator set aside an unresolved event that needs no mapping, such as another product's."""

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store
from stepmeter.billing import effects
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted, shorten
from stepmeter.db import billing, organizations


async def dismiss(store: Store, event_id: str, reason: str) -> None:
    """Takes an event off the list of unresolved ones. Doing it again changes nothing."""
    checks.identifier("The event id", event_id)
    reason = shorten(reason, 1000) if isinstance(reason, str) else ""
    if not reason:
        raise InvalidRequest("Give a `reason` for dismissing the event.")

    async def mark(connection: AsyncConnection) -> None:
        if row := await billing.event(connection, event_id):
            await billing.lock_object(connection, row["subject_id"])
            row = await billing.event(connection, event_id)
        if row is None or not (row["problem"] or row["dismissal"]):
            raise InvalidRequest(f"No unresolved Stripe event has the id {quoted(event_id)}.")
        await billing.change_event(connection, event_id, dismissal=row["dismissal"] or reason)
        owner = (await effects.apply(connection, store.settings, row["subject_id"], [])).organization_id
        if owner and row["dismissal"] is None:
            cause = f"A Stripe event was dismissed by the operator: {reason}"
            await organizations.record_change(connection, owner, cause, event_id)

    await store.run(mark)
