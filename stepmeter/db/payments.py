"""Statements on overage, top-ups and their payments.

Whoever calls one that changes the books holds the organization's lock.
"""

from collections.abc import Collection, Sequence
from datetime import timedelta
from typing import Any

from sqlalchemy import RowMapping, delete, exists, func, select, text, tuple_, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.database import NOW
from stepmeter.db.tables import organizations, overages, payments, top_ups
from stepmeter.db.upkeep import BATCH

_IS_OPEN = payments.c.check_at.is_not(None)


async def to_invoice(
    connection: AsyncConnection, organization_id: str | None = None, *, is_final: bool = False
) -> Sequence[RowMapping]:
    """Returns closed periods' overage that is on no invoice, unless its payer has had one since the close.

    With `is_final`, which is for an organization that is being deleted, the open period counts as closed now.
    """
    statement = """
        WITH clock AS MATERIALIZED (SELECT stepmeter.now() AS moment)
        SELECT v.*, v.credits - v.invoiced AS owed, p.starts_at, least(p.ends_at, moment) AS ends_at, c.cycle
        FROM clock, stepmeter.overages v
        JOIN stepmeter.periods p ON (p.organization_id, p.id) = (v.organization_id, v.period_id)
        JOIN stepmeter.organizations o ON o.id = v.organization_id,
        LATERAL stepmeter.period_at(o, moment) present,
        LATERAL (SELECT stepmeter.overage_ends_at(present.ends_at) <= moment AS has_lapsed) l,
        LATERAL (SELECT CASE WHEN :is_final THEN moment WHEN has_lapsed THEN present.ends_at
            ELSE present.starts_at END AS cycle) c
        WHERE v.invoiced < v.credits AND (CAST(:id AS text) IS NULL OR o.id = :id)
            AND (:is_final OR has_lapsed
                OR (p.quota_type, p.starts_at) <> (present.quota_type, present.starts_at))
            AND NOT EXISTS (
                SELECT FROM stepmeter.payments y
                WHERE (y.organization_id, y.customer_id, y.currency, y.cycle)
                    = (o.id, v.customer_id, v.currency, c.cycle))
        ORDER BY o.id, v.customer_id, v.currency, p.starts_at, v.price, v.subscription_id"""
    found = await connection.execute(text(statement), {"id": organization_id, "is_final": is_final})
    return found.mappings().all()


async def add_invoice(
    connection: AsyncConnection, owed: Sequence[RowMapping], amount: int, description: str
) -> None:
    """Records the intent to invoice some of one payer's rows of `to_invoice`."""
    first = owed[0]
    payer = {name: first[name] for name in ("organization_id", "customer_id", "currency")}
    # An invoice is known by the first credit that it bills, however much later it is made.
    since = f"{first['starts_at'].timestamp()} {first['invoiced']}"
    reason = f"overage {first['customer_id']} {first['currency']} {since}"
    intent = insert(payments).values(
        key=func.stepmeter.payment_key(first["organization_id"], reason),
        kind="overage",
        amount=amount,
        credits=sum(row["owed"] for row in owed),
        description=description,
        starts_at=first["starts_at"],
        ends_at=max(first["starts_at"], *(row["ends_at"] for row in owed)),
        cycle=first["cycle"],
        subscription_id=owed[-1]["subscription_id"] or None,
        check_at=NOW,
        created_at=NOW,
        **payer,
    )
    await connection.execute(intent)
    billed = [(row["period_id"], row["price"], row["subscription_id"]) for row in owed]
    is_billed = tuple_(overages.c.period_id, overages.c.price, overages.c.subscription_id).in_(billed)
    await connection.execute(
        update(overages).filter_by(**payer).where(is_billed).values(invoiced=overages.c.credits)
    )


async def open_invoices(connection: AsyncConnection, organization_id: str) -> Sequence[RowMapping]:
    """Returns an organization's overage payments that are neither paid nor void."""
    statement = select(payments).filter_by(organization_id=organization_id, kind="overage").where(_IS_OPEN)
    return (await connection.execute(statement.order_by(payments.c.id))).mappings().all()


async def top_up_in_stripe(connection: AsyncConnection, organization_id: str) -> RowMapping | None:
    """Returns an organization's open top-up if Stripe has it, which means that its money may be moving."""
    statement = select(payments).filter_by(organization_id=organization_id, kind="top_up")
    found = await connection.execute(statement.where(_IS_OPEN, payments.c.stripe_id.is_not(None)))
    return found.mappings().first()


async def subscription_currency(connection: AsyncConnection, subscription_id: str | None) -> str | None:
    currency: str | None = await connection.scalar(
        select(func.stepmeter.subscription_currency(subscription_id))
    )
    return currency


async def short_of_credits(connection: AsyncConnection, rules: str) -> Sequence[str]:
    """The organizations for which a top-up is due."""
    statement = """
        SELECT o.id FROM stepmeter.top_ups t JOIN stepmeter.organizations o ON o.id = t.organization_id
        WHERE o.tops_up AND stepmeter.top_up_is_due(o, CAST(:rules AS jsonb), stepmeter.now())"""
    return (await connection.scalars(text(statement), {"rules": rules})).all()


async def add_top_up(connection: AsyncConnection, organization_id: str, rules: str) -> None:
    """Records the intent to buy a pack, if that is still due."""
    statement = """
        SELECT stepmeter.record_top_up(o, CAST(:rules AS jsonb), stepmeter.now())
        FROM stepmeter.organizations o WHERE o.id = :id"""
    await connection.execute(text(statement), {"id": organization_id, "rules": rules})


async def due(connection: AsyncConnection) -> Sequence[RowMapping]:
    """A batch of the open payments whose workflow should run."""
    statement = select(payments).where(payments.c.check_at <= select(NOW).scalar_subquery())
    return (await connection.execute(statement.order_by(payments.c.check_at).limit(BATCH))).mappings().all()


async def postpone(connection: AsyncConnection, key: str) -> None:
    """Sets an open payment's next check: the older it is, the later."""
    wait = func.greatest(
        timedelta(minutes=1), func.least((NOW - payments.c.created_at) * 0.25, timedelta(hours=6))
    )
    await connection.execute(update(payments).filter_by(key=key).where(_IS_OPEN).values(check_at=NOW + wait))


async def get(connection: AsyncConnection, key: str, *, lock: bool = False) -> RowMapping | None:
    statement = select(payments).filter_by(key=key)
    return (await connection.execute(statement.with_for_update() if lock else statement)).mappings().first()


async def page(
    connection: AsyncConnection, organization_id: str | None, before: int | None, limit: int
) -> Sequence[RowMapping]:
    """An organization's payments, or without one all organizations' open payments, newest first."""
    chosen = _IS_OPEN if organization_id is None else payments.c.organization_id == organization_id
    statement = select(payments).where(chosen).order_by(payments.c.id.desc())
    if before is not None:
        statement = statement.where(payments.c.id < before)
    return (await connection.execute(statement.limit(limit))).mappings().all()


async def open_keys(connection: AsyncConnection, organization_id: str) -> Collection[str]:
    statement = select(payments.c.key).filter_by(organization_id=organization_id).where(_IS_OPEN)
    return (await connection.scalars(statement)).all()


async def bind(connection: AsyncConnection, key: str, stripe_id: str) -> None:
    """Names the object that may move an open payment's money, unless one has been named."""
    statement = update(payments).filter_by(key=key, stripe_id=None).where(_IS_OPEN)
    await connection.execute(statement.values(stripe_id=stripe_id, delay=None))


async def unbind(connection: AsyncConnection, key: str, stripe_id: str) -> None:
    """Takes a draft away from an open payment, so that another is made."""
    statement = update(payments).filter_by(key=key, stripe_id=stripe_id).where(_IS_OPEN)
    await connection.execute(statement.values(stripe_id=None))


async def note(connection: AsyncConnection, key: str, /, **columns: str | None) -> None:
    """Sets an open payment's `problem`, `void_reason` or `delay`, which needs no lock."""
    await connection.execute(update(payments).filter_by(key=key).where(_IS_OPEN).values(columns))


async def change(connection: AsyncConnection, payment: RowMapping, **columns: Any) -> None:
    """Changes a payment, and with it whether its organization owes for overage."""
    await connection.execute(update(payments).filter_by(id=payment["id"]).values(columns))
    id = payment["organization_id"]
    owes = exists().where(payments.c.organization_id == id, payments.c.state == "unpaid", _IS_OPEN)
    await connection.execute(update(organizations).filter_by(id=id).values(owes_overage=owes))


async def waiting_alerts(connection: AsyncConnection) -> Sequence[RowMapping]:
    """A batch of the payments that went wrong, and of which Temporal has no alert yet."""
    statement = select(payments).where(payments.c.alert_due).order_by(payments.c.id).limit(BATCH)
    return (await connection.execute(statement)).mappings().all()


async def mark_alerted(connection: AsyncConnection, alert_id: str) -> None:
    await connection.execute(update(payments).filter_by(key=alert_id).values(alert_due=False))


async def agreement(
    connection: AsyncConnection, organization_id: str, rules: str = "{}"
) -> RowMapping | None:
    """Returns an organization's automatic top-up, with what the books say about buying another now.

    `was_taken_back` says that, since the agreement, a top-up's money has gone back or its pack was revoked.
    """
    statement = """
        SELECT t.*, stepmeter.top_ups_in_month(o.id, moment) AS bought_this_month,
            date_trunc('month', moment, 'UTC') AS month_starts_at,
            stepmeter.top_up_is_needed(o, t, CAST(:rules AS jsonb), moment) AS is_needed,
            stepmeter.has_left_its_plan(o, t.agreed_at) AS has_left_its_plan,
            o.stripe_customer_id AS present_customer_id,
            EXISTS (
                SELECT FROM stepmeter.grants g JOIN stepmeter.payments p
                    ON p.stripe_id = substring(g.idempotency_key FROM '^stripe:(.*)')
                WHERE g.organization_id = :id AND g.revoked > 0
                    AND p.organization_id = :id AND p.kind = 'top_up' AND p.created_at >= t.agreed_at
            ) OR EXISTS (
                SELECT FROM stepmeter.stripe_events e JOIN stepmeter.payments p ON p.stripe_id = e.subject_id
                WHERE e.facts #>> '{fact,kind}' = 'refund' AND e.received_at >= t.agreed_at
                    AND p.organization_id = :id AND p.kind = 'top_up'
            ) AS was_taken_back
        FROM stepmeter.top_ups t JOIN stepmeter.organizations o ON o.id = t.organization_id,
            stepmeter.now() moment
        WHERE o.id = :id"""
    found = await connection.execute(text(statement), {"id": organization_id, "rules": rules})
    return found.mappings().first()


async def set_agreement(connection: AsyncConnection, organization_id: str, **terms: Any) -> None:
    """Replaces an organization's automatic top-up, or without terms ends it."""
    await connection.execute(delete(top_ups).filter_by(organization_id=organization_id))
    if terms:
        await connection.execute(
            insert(top_ups).values(organization_id=organization_id, agreed_at=NOW, **terms)
        )
    await connection.execute(update(organizations).filter_by(id=organization_id).values(tops_up=bool(terms)))


async def suspend_agreement(connection: AsyncConnection, organization_id: str, reason: str) -> None:
    statement = update(top_ups).filter_by(organization_id=organization_id)
    await connection.execute(statement.values(stopped_reason=reason))
    await connection.execute(update(organizations).filter_by(id=organization_id).values(tops_up=False))


async def pause(connection: AsyncConnection) -> RowMapping | None:
    """Returns when and why the operator paused all collection, or None while it runs and has no row."""
    return (await connection.execute(text("TABLE stepmeter.collection_pause"))).mappings().first()


async def set_pause(connection: AsyncConnection, is_paused: bool, reason: str | None = None) -> None:
    """Pauses or resumes all collection, and has the next sweep look at every open payment."""
    if is_paused:
        row = "INSERT INTO stepmeter.collection_pause VALUES (true, stepmeter.now(), :reason)"
        await connection.execute(text(f"{row} ON CONFLICT DO NOTHING"), {"reason": reason})
    else:
        await connection.execute(text("DELETE FROM stepmeter.collection_pause"))
    idle = select(payments.c.id).where(_IS_OPEN).with_for_update(skip_locked=True)
    await connection.execute(update(payments).where(payments.c.id.in_(idle)).values(check_at=NOW))


async def count_open(connection: AsyncConnection) -> int:
    return (await connection.execute(select(func.count()).where(_IS_OPEN))).scalar_one()


async def by_id(connection: AsyncConnection, organization_id: str, payment_id: int) -> RowMapping | None:
    statement = select(payments).filter_by(organization_id=organization_id, id=payment_id).with_for_update()
    return (await connection.execute(statement)).mappings().first()


async def top_ups_paid_this_month(connection: AsyncConnection, organization_id: str) -> int:
    """They count against the monthly cap of a new agreement too."""
    statement = select(func.count()).select_from(payments)
    statement = statement.filter_by(organization_id=organization_id, kind="top_up", state="paid")
    this_month = payments.c.created_at >= func.date_trunc("month", NOW, "UTC")
    return (await connection.execute(statement.where(this_month))).scalar_one()


async def count_troubled(connection: AsyncConnection, patience: timedelta) -> RowMapping:
    """Returns the counts `stuck`, `unpaid` and `failed`, and `is_paused`.

    A payment that waits for a due date, a bank debit or the end of a pause is not stuck. One is stuck if it
    has not reached Stripe, if its latest attempt could not ask Stripe, or if nobody has started its check.
    """
    statement = """
        WITH given AS MATERIALIZED (
            SELECT stepmeter.now() - CAST(:patience AS interval) AS long_ago,
                EXISTS (SELECT FROM stepmeter.collection_pause) AS is_paused)
        SELECT is_paused, stuck, unpaid, failed FROM given, LATERAL (
            SELECT count(*) FILTER (WHERE state = 'unpaid') AS unpaid,
                count(*) FILTER (WHERE NOT is_paused AND created_at < long_ago AND (
                    (state = 'pending' AND stripe_id IS NULL) OR delay IS NOT NULL OR check_at < long_ago
                )) AS stuck
            FROM stepmeter.payments WHERE check_at IS NOT NULL
        ) open_payments, (
            SELECT count(*) AS failed
            FROM stepmeter.top_ups t JOIN stepmeter.payments p USING (organization_id)
            WHERE t.stopped_reason IS NOT NULL AND p.state = 'failed' AND p.created_at >= t.agreed_at
        ) stopped_top_ups"""
    return (await connection.execute(text(statement), {"patience": patience})).mappings().one()
