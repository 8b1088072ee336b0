"""Statements on the rows of revenue, which say what each of Stripe's objects has earned."""

from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

from sqlalchemy import BigInteger, any_, delete, exists, func, literal, select
from sqlalchemy.dialects.postgresql import ARRAY, insert
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.billing import any_of
from stepmeter.db.tables import revenue


class Earning(NamedTuple):
    """See `tables.revenue`."""

    source_id: str
    kind: str
    plan: str | None
    currency: str | None
    amount: int | None
    starts_at: datetime
    ends_at: datetime
    paid_at: datetime


@dataclass(frozen=True)
class RevenueChange:
    """The ids of an object's rows of revenue that are to go, and the rows that are to be added."""

    object_id: str
    organization_id: str | None
    gone: list[int]
    added: list[Earning]


async def revenue_change(
    connection: AsyncConnection,
    object_id: str,
    organization_id: str | None,
    earnings: Sequence[Earning],
    invoice_ids: Collection[str] | None,
) -> RevenueChange:
    """Compares what a locked object has earned for an organization, or for none, with its stored rows.

    With `invoice_ids`, only those invoices were read, and the rows of the others stay as they are.
    """
    missing, gone = Counter(earnings if organization_id else ()), []
    figures = revenue.c[Earning._fields]
    wanted = (
        revenue.c.subject_id == object_id
        if invoice_ids is None
        else revenue.c.source_id == any_of(invoice_ids)
    )
    stored = select(*revenue.c["id", "subject_id", "organization_id"], *figures).where(wanted)
    for id, subject_id, owner, *values in (await connection.execute(stored)).all():
        if (subject_id, owner) == (object_id, organization_id) and missing[earning := Earning(*values)]:
            missing[earning] -= 1
        elif subject_id == object_id:
            gone.append(id)
    return RevenueChange(object_id, organization_id, gone, list(missing.elements()))


async def save_revenue(connection: AsyncConnection, change: RevenueChange) -> None:
    if change.gone:
        await connection.execute(
            delete(revenue).where(revenue.c.id == any_(literal(change.gone, ARRAY(BigInteger))))
        )
    if not change.added:
        return
    owner = {"subject_id": change.object_id, "organization_id": change.organization_id}
    await connection.execute(insert(revenue), [each._asdict() | owner for each in change.added])
    # Checkout can also make an invoice for a pack, which is the same money.
    pack = revenue.alias()
    twins = delete(revenue).where(
        revenue.c.source_id == any_of({each.source_id for each in change.added}),
        revenue.c.kind == "other",
        exists().where(
            pack.c.source_id == revenue.c.source_id,
            pack.c.organization_id == revenue.c.organization_id,
            pack.c.kind == "pack",
        ),
    )
    await connection.execute(twins)


async def count_packs(connection: AsyncConnection, organization_id: str) -> int:
    """How many packs an organization has paid for in Checkout, which leaves out its automatic top-ups."""
    statement = (
        select(func.count()).select_from(revenue).filter_by(organization_id=organization_id, kind="pack")
    )
    statement = statement.where(~revenue.c.source_id.startswith("pi_", autoescape=True))
    return (await connection.execute(statement)).scalar_one()
