"""Statements on Stripe's events. Locks are taken on a subject first, then on its organizations."""

from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from typing import Any

from sqlalchemy import RowMapping, Text, any_, delete, exists, func, literal, or_, select, update
from sqlalchemy.dialects.postgresql import ARRAY, insert
from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.billing_tables import IS_UNREAD, revenue
from stepmeter.db.billing_tables import stripe_entitlements as entitlements
from stepmeter.db.billing_tables import stripe_events as events
from stepmeter.db.billing_tables import stripe_standings as standings
from stepmeter.db.billing_tables import stripe_subjects as subjects
from stepmeter.db.billing_tables import stripe_tombstones as tombstones
from stepmeter.db.database import NOW
from stepmeter.db.tables import organizations

BATCH = 500
_SUBJECT_LOCKS = int.from_bytes(b"stpb")


@dataclass(frozen=True)
class Earning:
    """See `billing_tables.revenue`."""

    source_id: str
    kind: str
    plan: str | None
    currency: str | None
    amount: int | None
    starts_at: datetime
    ends_at: datetime


async def lock_subject(connection: AsyncConnection, subject_id: str) -> None:
    """Not a row lock: deleting an organization reaches that row while it holds the organization's."""
    await connection.execute(select(func.pg_advisory_xact_lock(_SUBJECT_LOCKS, func.hashtext(subject_id))))


async def subject(connection: AsyncConnection, subject_id: str) -> RowMapping | None:
    """One subscription or payment."""
    return (await connection.execute(select(subjects).filter_by(id=subject_id))).mappings().first()


async def save_subject(connection: AsyncConnection, subject_id: str, **columns: Any) -> None:
    """Sets columns of a locked subject, and adds it if it is new."""
    statement = update(subjects).filter_by(id=subject_id).values(columns)
    if await connection.scalar(statement.returning(subjects.c.id)) is None:
        blank = {"id": subject_id, "awaited_settings": [], "is_waiting": False}
        await connection.execute(insert(subjects).values(blank | columns))


async def behind(connection: AsyncConnection, subject_id: str) -> Sequence[str]:
    """Of a subject and those that it is related to, the ones that have not seen all their related events."""
    count = select(func.count()).where(events.c.subject_id == any_(subjects.c.related)).scalar_subquery()
    is_concerned = (subjects.c.id == subject_id) | subjects.c.related.bool_op("@>")(
        literal([subject_id], ARRAY(Text))
    )
    statement = select(subjects.c.id).where(is_concerned, subjects.c.related_events != count)
    return (await connection.scalars(statement)).all()


async def mark_stale(connection: AsyncConnection, organization_id: str, customer_id: str) -> None:
    """Queues the subjects that a locked organization had from a customer for another look."""
    statement = update(subjects).filter_by(organization_id=organization_id, customer_id=customer_id)
    await connection.execute(statement.values(is_stale=True, is_waiting=True))


async def ready_subjects(
    connection: AsyncConnection,
    settings_keys: Sequence[str],
    after: str,
    concerning: tuple[Collection[str], Collection[str]] | None,
) -> Sequence[str]:
    """Waiting subjects whose mapping now exists: those `concerning` some customers or names, or all.

    With all come those that release 0.1 was the last to touch.
    """
    customer_ids = (subjects.c.customer_id, subjects.c.account_id)
    is_ready = or_(
        subjects.c.is_stale,
        subjects.c.organization_id.is_(None)
        & or_(*(exists().where(organizations.c.stripe_customer_id == each) for each in customer_ids)),
        exists().where(organizations.c.id == subjects.c.awaited_organization),
        subjects.c.awaited_settings.bool_op("&&")(literal(list(settings_keys), ARRAY(Text))),
    )
    statement = select(subjects.c.id).where(subjects.c.is_waiting, is_ready, subjects.c.id > after)
    if concerning is None:
        unread = select(subjects.c.id).where(IS_UNREAD, subjects.c.id > after).order_by("id").limit(BATCH)
        return (await connection.scalars(statement.union(unread).order_by("id").limit(BATCH))).all()
    customers, names = concerning
    statement = statement.where(
        or_(*(each.in_(customers) for each in customer_ids), subjects.c.awaited_organization.in_(names))
    )
    return (await connection.scalars(statement.order_by("id").limit(BATCH))).all()


async def add_event(
    connection: AsyncConnection, event_id: str, subject_id: str, type: str, facts: Mapping[str, Any]
) -> bool:
    """Keeps an event. False if it was kept already."""
    statement = insert(events).values(
        event_id=event_id, subject_id=subject_id, type=type, facts=facts, received_at=NOW
    )
    return await connection.scalar(statement.on_conflict_do_nothing().returning(events.c.id)) is not None


async def events_of_subjects(connection: AsyncConnection, subject_ids: Sequence[str]) -> Sequence[RowMapping]:
    """Everything kept about some subjects, in the order of arrival."""
    statement = select(events).where(events.c.subject_id.in_(subject_ids)).order_by(events.c.id)
    return (await connection.execute(statement)).mappings().all()


async def events_of_organization(connection: AsyncConnection, organization_id: str) -> Sequence[RowMapping]:
    """Everything kept about an organization's subjects and those related to them, in the order of arrival."""
    own = select(func.unnest(func.array_append(subjects.c.related, subjects.c.id)))
    statement = select(events).where(
        events.c.subject_id.in_(own.where(subjects.c.organization_id == organization_id))
    )
    return (await connection.execute(statement.order_by(events.c.id))).mappings().all()


async def kept_among(connection: AsyncConnection, event_ids: Sequence[str]) -> set[str]:
    """Those of some events that have been seen before."""
    return set(await connection.scalars(select(events.c.event_id).where(events.c.event_id.in_(event_ids))))


async def event(connection: AsyncConnection, event_id: str) -> RowMapping | None:
    """One kept event."""
    return (await connection.execute(select(events).filter_by(event_id=event_id))).mappings().first()


async def change_event(connection: AsyncConnection, event_id: str, **columns: Any) -> None:
    """Sets columns of an event whose subject is locked."""
    await connection.execute(update(events).filter_by(event_id=event_id).values(columns))


async def unresolved(connection: AsyncConnection, before: int | None, limit: int) -> Sequence[RowMapping]:
    """Events that wait for a mapping, newest first."""
    statement = select(events, subjects.c.customer_id).join(subjects).where(events.c.problem.is_not(None))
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
    """The entitlement that was last applied to an organization, and its standing. Either may be None."""
    both = (entitlements.c.entitlement, standings.c.standing)
    found = (select(each).filter_by(organization_id=organization_id).scalar_subquery() for each in both)
    applied, standing = (await connection.execute(select(*found))).one()
    return applied, standing


async def save_entitlement(connection: AsyncConnection, organization_id: str, value: Any) -> None:
    """Replaces a locked organization's entitlement. None removes it."""
    await connection.execute(delete(entitlements).filter_by(organization_id=organization_id))
    if value is not None:
        await connection.execute(
            insert(entitlements).values(organization_id=organization_id, entitlement=value)
        )


async def save_standing(
    connection: AsyncConnection, organization_id: str, standing: Any, review_at: datetime | None
) -> None:
    """Replaces a locked organization's standing. None removes it."""
    await connection.execute(delete(standings).filter_by(organization_id=organization_id))
    if standing is not None:
        row = {"organization_id": organization_id, "standing": standing, "review_at": review_at}
        await connection.execute(insert(standings).values(row))


async def due_for_review(connection: AsyncConnection) -> Sequence[str]:
    """Organizations whose entitlement the passing of time may have changed."""
    statement = select(standings.c.organization_id).where(
        standings.c.review_at <= select(NOW).scalar_subquery()
    )
    return (await connection.scalars(statement)).all()


async def replace_revenue(
    connection: AsyncConnection, subject_id: str, organization_id: str | None, earnings: Sequence[Earning]
) -> None:
    """Replaces what a locked subject has earned."""
    await connection.execute(delete(revenue).filter_by(subject_id=subject_id))
    if organization_id is None or not earnings:
        return
    owner = {"subject_id": subject_id, "organization_id": organization_id}
    await connection.execute(insert(revenue), [vars(each) | owner for each in earnings])
    # Checkout can also make an invoice for a pack, which is the same money.
    own = select(revenue.c.source_id).filter_by(organization_id=organization_id, kind="pack").correlate(None)
    twins = delete(revenue).filter_by(organization_id=organization_id, kind="other")
    await connection.execute(twins.where(revenue.c.source_id.in_(own)))


async def is_buried(connection: AsyncConnection, names: Sequence[str], moment: datetime) -> bool:
    """Whether a payment, or its organization or customer at that moment, went with a deleted organization."""
    digests = [sha256(name.encode()).digest() for name in names]
    found = exists().where(tombstones.c.digest.in_(digests), tombstones.c.during.contains(moment))
    return bool(await connection.scalar(select(found)))


async def remove_subject(connection: AsyncConnection, subject_id: str) -> None:
    """Deletes a locked subject with its events and revenue."""
    await connection.execute(delete(subjects).filter_by(id=subject_id))
