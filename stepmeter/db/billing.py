"""Statements on Stripe's events, and on the objects that they are about.

An object is a subscription, a payment or an invoice, and has a row in `stripe_subjects`. A transaction locks
the object first, and then its organizations.
"""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from datetime import datetime
from hashlib import sha256
from typing import Any

from sqlalchemy import (
    ColumnElement,
    RowMapping,
    Text,
    any_,
    case,
    delete,
    exists,
    func,
    literal,
    literal_column,
    or_,
    select,
    update,
)
from sqlalchemy.dialects.postgresql import ARRAY, insert
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.database import NOW
from stepmeter.db.tables import IS_SUBSCRIPTION, IS_UNREAD, organizations, revenue
from stepmeter.db.tables import stripe_entitlements as entitlements
from stepmeter.db.tables import stripe_events as events
from stepmeter.db.tables import stripe_standings as derivations
from stepmeter.db.tables import stripe_subjects as objects

BATCH = 500
_OBJECT_LOCKS = int.from_bytes(b"stpb")
_IS_NOT_SUPERSEDED = events.c.is_needed.is_not(False)
_IS_RELATED = events.c.subject_id == any_(objects.c.related)


def any_of(ids: Collection[str]) -> ColumnElement[Any]:
    """Sends the ids as one array, since a statement can take only so many parameters."""
    return any_(literal(list(ids), ARRAY(Text)))


def _is_or_relates_to(object_id: str) -> ColumnElement[bool]:
    return (objects.c.id == object_id) | objects.c.related.bool_op("@>")(literal([object_id], ARRAY(Text)))


async def lock_object(connection: AsyncConnection, object_id: str) -> None:
    """Locks an object until the transaction ends.

    This is an advisory lock. A row lock could deadlock with the deletion of an organization, which takes the
    two locks in the other order.
    """
    await connection.execute(select(func.pg_advisory_xact_lock(_OBJECT_LOCKS, func.hashtext(object_id))))


async def get_object(connection: AsyncConnection, object_id: str) -> RowMapping | None:
    """Returns the row of one subscription, payment or invoice, without `related`, which can be long."""
    columns = (each for each in objects.c if each is not objects.c.related)
    return (await connection.execute(select(*columns).filter_by(id=object_id))).mappings().first()


async def is_payment_of(connection: AsyncConnection, organization_id: str, payment_id: str) -> bool:
    """Says whether a PaymentIntent is known to have paid for an organization's pack or invoice."""
    found = exists().where(objects.c.organization_id == organization_id, _is_or_relates_to(payment_id))
    return bool(await connection.scalar(select(found)))


async def save_object(connection: AsyncConnection, object_id: str, **columns: Any) -> None:
    """Sets columns of a locked object, and adds it if it is new."""
    statement = update(objects).filter_by(id=object_id).values(columns)
    if await connection.scalar(statement.returning(objects.c.id)) is None:
        blank = {"id": object_id, "awaited_settings": [], "is_waiting": False}
        await connection.execute(insert(objects).values(blank | columns))


async def with_unseen_related_events(connection: AsyncConnection, object_id: str) -> Sequence[str]:
    """Returns this object and those that depend on it, if they have related events still to apply."""
    count = select(func.count()).where(_IS_RELATED, _IS_NOT_SUPERSEDED).scalar_subquery()
    stored = count + func.coalesce(objects.c.settled["related"].as_integer(), 0)
    statement = select(objects.c.id).where(_is_or_relates_to(object_id), objects.c.related_events != stored)
    return (await connection.scalars(statement)).all()


async def add_related(connection: AsyncConnection, object_id: str, ids: Collection[str]) -> None:
    """Notes some invoices and payments of a locked object, unless it has them all already."""
    statement = """
        UPDATE stepmeter.stripe_subjects
        SET related = related || ARRAY(SELECT unnest(%(ids)s::text[]) EXCEPT SELECT unnest(related))
        WHERE id = %(id)s AND (related @> %(ids)s::text[]) IS NOT TRUE"""
    await connection.exec_driver_sql(statement, {"id": object_id, "ids": list(ids)})


async def has_unread_news(connection: AsyncConnection, object_id: str, read: Collection[str]) -> bool:
    """Says whether a subscription's settled invoices must be read again.

    That is so if there is news of an invoice or payment that is not among those `read`, or if release 0.2 has
    written the subscription's revenue anew, without its dates.
    """
    news = select(func.count()).where(_IS_RELATED, _IS_NOT_SUPERSEDED, ~(events.c.subject_id == any_of(read)))
    undated = select(revenue.c.subject_id).where(
        revenue.c.organization_id == objects.c.organization_id, revenue.c.paid_at.is_(None)
    )
    either = (news.scalar_subquery() > 0) | objects.c.id.in_(undated)
    return bool(await connection.scalar(select(either).where(objects.c.id == object_id)))


async def mark_stale(connection: AsyncConnection, organization_id: str, customer_id: str) -> None:
    """Queues the objects that a locked organization had through a customer, to find their owner again."""
    statement = update(objects).filter_by(organization_id=organization_id, customer_id=customer_id)
    await connection.execute(statement.values(is_stale=True, is_waiting=True))


async def ready_objects(
    connection: AsyncConnection,
    settings_keys: Sequence[str],
    after: str,
    concerning: tuple[Collection[str], Collection[str]] | None,
) -> Sequence[str]:
    """Returns a batch of the waiting objects whose organization, price or pack now exists.

    `concerning` limits them to some customer ids and some organization ids. Without it, the objects that only
    release 0.1 has applied are included.
    """
    customer_ids = (objects.c.customer_id, objects.c.account_id)
    is_ready = or_(
        objects.c.is_stale,
        objects.c.organization_id.is_(None)
        & or_(*(exists().where(organizations.c.stripe_customer_id == each) for each in customer_ids)),
        exists().where(organizations.c.id == objects.c.awaited_organization),
        objects.c.awaited_settings.bool_op("&&")(literal(list(settings_keys), ARRAY(Text))),
    )
    statement = select(objects.c.id).where(objects.c.is_waiting, is_ready, objects.c.id > after)
    if concerning is None:
        unread = select(objects.c.id).where(IS_UNREAD, objects.c.id > after).order_by("id").limit(BATCH)
        return (await connection.scalars(statement.union(unread).order_by("id").limit(BATCH))).all()
    customers, names = concerning
    statement = statement.where(
        or_(*(each.in_(customers) for each in customer_ids), objects.c.awaited_organization.in_(names))
    )
    return (await connection.scalars(statement.order_by("id").limit(BATCH))).all()


async def add_event(
    connection: AsyncConnection, event_id: str, object_id: str, type: str, facts: Mapping[str, Any]
) -> None:
    """Stores an event, unless it is stored already."""
    statement = insert(events).values(
        event_id=event_id, subject_id=object_id, type=type, facts=facts, received_at=NOW
    )
    await connection.execute(statement.on_conflict_do_nothing())


async def events_of_objects(
    connection: AsyncConnection, object_ids: Collection[str], *, with_superseded: bool = False
) -> Sequence[RowMapping]:
    """The events about some objects, in the order of arrival.

    Those that are superseded or settled are left out, unless they are asked for.
    """
    if not object_ids:
        return []
    statement = select(events).where(events.c.subject_id == any_of(object_ids)).order_by(events.c.id)
    if not with_superseded:
        statement = statement.where(_IS_NOT_SUPERSEDED)
    return (await connection.execute(statement)).mappings().all()


async def states_of(connection: AsyncConnection, subscription_id: str) -> Sequence[RowMapping]:
    """The events that show a subscription's state, without its invoices and the superseded states."""
    is_state = events.c.facts["fact"]["kind"].astext == "subscription"
    statement = select(events).filter_by(subject_id=subscription_id).where(is_state, _IS_NOT_SUPERSEDED)
    return (await connection.execute(statement)).mappings().all()


async def subscriptions_of(connection: AsyncConnection, organization_id: str) -> Sequence[RowMapping]:
    """An organization's subscriptions. The `version` changes whenever either release applies their events."""
    is_settled, version = objects.c.settled.is_not(None), literal_column("xmin::text", Text).label("version")
    related = case((~is_settled, objects.c.related)).label("related")
    statement = select(objects.c.id, is_settled.label("is_settled"), related, version)
    statement = statement.where(objects.c.organization_id == organization_id, IS_SUBSCRIPTION)
    return (await connection.execute(statement.order_by(objects.c.id))).mappings().all()


async def set_needed(connection: AsyncConnection, event_ids: Collection[str], is_needed: bool) -> None:
    """Notes whether some events of a locked object are still needed."""
    if event_ids:
        statement = update(events).where(events.c.event_id == any_of(event_ids))
        await connection.execute(statement.values(is_needed=is_needed))


async def events_of_organization(connection: AsyncConnection, organization_id: str) -> Sequence[RowMapping]:
    """The events about an organization's objects and those related to them, in the order of arrival."""
    own = select(func.unnest(func.array_append(objects.c.related, objects.c.id)))
    own = own.where(objects.c.organization_id == organization_id)
    statement = select(events).where(events.c.subject_id.in_(own))
    return (await connection.execute(statement.order_by(events.c.id))).mappings().all()


async def events_of_subscriptions(connection: AsyncConnection, organization_id: str) -> Sequence[RowMapping]:
    """The events about an organization's subscriptions that are still needed, in the order of arrival."""
    ids = select(objects.c.id).where(objects.c.organization_id == organization_id, IS_SUBSCRIPTION)
    return await events_of_objects(connection, (await connection.scalars(ids)).all())


async def events_of_latest_payments(
    connection: AsyncConnection, organization_id: str, count: int
) -> tuple[list[RowMapping], datetime | None]:
    """Returns the events behind an organization's latest `count` rows of revenue, in the order of arrival.

    They include every payment since the moment that is returned with them, or all payments if that is None.
    """
    own = select(*revenue.c["subject_id", "source_id", "paid_at"]).filter_by(organization_id=organization_id)
    dated = own.where(revenue.c.paid_at.is_not(None)).order_by(revenue.c.paid_at.desc())
    latest = (await connection.execute(dated.fetch(count, with_ties=True))).all()
    found = [*latest, *await connection.execute(own.where(revenue.c.paid_at.is_(None)))]
    is_listed = literal_column("facts #>> '{fact,id}'") == any_of({row.source_id for row in found})
    settled = await connection.execute(select(events).where(is_listed, events.c.is_needed.is_(False)))
    rows = [*await events_of_objects(connection, {row.subject_id for row in found}), *settled.mappings()]
    return sorted(rows, key=lambda row: row["id"]), latest[-1].paid_at if len(latest) >= count else None


async def kept_among(connection: AsyncConnection, event_ids: Sequence[str]) -> set[str]:
    """Those of some events that have been seen before."""
    return set(await connection.scalars(select(events.c.event_id).where(events.c.event_id.in_(event_ids))))


async def event(connection: AsyncConnection, event_id: str) -> RowMapping | None:
    """One kept event."""
    return (await connection.execute(select(events).filter_by(event_id=event_id))).mappings().first()


async def change_event(connection: AsyncConnection, event_id: str, **columns: Any) -> None:
    """Sets columns of an event whose object is locked."""
    await connection.execute(update(events).filter_by(event_id=event_id).values(columns))


async def unresolved(
    connection: AsyncConnection, before: int | None, limit: int, event_id: str | None = None
) -> Sequence[RowMapping]:
    """Events that wait for a mapping, newest first."""
    whose = objects.c["customer_id", "organization_id", "awaited_organization"]
    statement = select(events, *whose).join(objects).where(events.c.problem.is_not(None))
    if event_id is not None:
        statement = statement.where(events.c.event_id == event_id)
    if before is not None:
        statement = statement.where(events.c.id < before)
    return (await connection.execute(statement.order_by(events.c.id.desc()).limit(limit))).mappings().all()


async def count_unresolved(connection: AsyncConnection) -> int:
    """How many events wait for a mapping."""
    return (await connection.execute(select(func.count()).where(events.c.problem.is_not(None)))).scalar_one()


async def organization_of_customer(connection: AsyncConnection, customer_id: str | None) -> str | None:
    """The organization that has this `stripe_customer_id`."""
    if customer_id is None:
        return None
    found: str | None = await connection.scalar(
        select(organizations.c.id).filter_by(stripe_customer_id=customer_id)
    )
    return found


async def link_customer(connection: AsyncConnection, organization_id: str, customer_id: str) -> None:
    """Gives a locked organization a customer, unless either has been given another."""
    statement = update(organizations).filter_by(id=organization_id, stripe_customer_id=None)
    with suppress(IntegrityError):
        async with connection.begin_nested():
            await connection.execute(statement.values(stripe_customer_id=customer_id))


async def entitlements_of(connection: AsyncConnection, organization_id: str) -> tuple[Any, Any]:
    """Returns an organization's last applied entitlement and its derivation. Either may be None."""
    both = (entitlements.c.entitlement, derivations.c.standing)
    found = (select(each).filter_by(organization_id=organization_id).scalar_subquery() for each in both)
    applied, derivation = (await connection.execute(select(*found))).one()
    return applied, derivation


async def save_entitlement(connection: AsyncConnection, organization_id: str, value: Any) -> None:
    """Replaces a locked organization's entitlement. None removes it."""
    await connection.execute(delete(entitlements).filter_by(organization_id=organization_id))
    if value is not None:
        await connection.execute(
            insert(entitlements).values(organization_id=organization_id, entitlement=value)
        )


async def save_derivation(
    connection: AsyncConnection, organization_id: str, derivation: Any, review_at: datetime | None
) -> None:
    """Replaces a locked organization's derivation. None removes it."""
    await connection.execute(delete(derivations).filter_by(organization_id=organization_id))
    if derivation is not None:
        row = {"organization_id": organization_id, "standing": derivation, "review_at": review_at}
        await connection.execute(insert(derivations).values(row))


async def due_for_review(connection: AsyncConnection) -> Sequence[str]:
    """Organizations whose entitlement the passing of time may have changed."""
    statement = select(derivations.c.organization_id).where(
        derivations.c.review_at <= select(NOW).scalar_subquery()
    )
    return (await connection.scalars(statement)).all()


async def has_tombstone(connection: AsyncConnection, names: Sequence[str], moment: datetime) -> bool:
    """Says whether a payment, or its buyer at that moment, belonged to a deleted organization."""
    # A row has the digest of what such an organization bought, or of its id with the time in which it had it.
    statement = "SELECT true FROM stepmeter.stripe_tombstones WHERE digest = ANY (%s) AND during @> %s"
    digests = [sha256(name.encode()).digest() for name in names]
    return bool((await connection.exec_driver_sql(statement, (digests, moment))).scalar())


async def remove_object(connection: AsyncConnection, object_id: str) -> None:
    """Deletes a locked object with its events and revenue."""
    await connection.execute(delete(objects).filter_by(id=object_id))
