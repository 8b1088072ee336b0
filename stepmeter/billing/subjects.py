"""Keeps events and gives them their effect, one subject (a subscription or a payment) at a time."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.store import Store
from stepmeter.billing import allowances, mapping, packs
from stepmeter.billing.facts import Event, Subscription, kept
from stepmeter.billing.timeline import is_in_doubt
from stepmeter.db import billing, organizations
from stepmeter.settings import Settings


@dataclass
class Effect:
    organization_id: str | None = None
    customer_id: str | None = None
    named: str | None = None
    is_new: bool = False
    """Whether any of the events was seen for the first time."""
    changed: set[str] = field(default_factory=set)
    """The organizations whose allowance or extra credits moved."""
    problems: dict[str, str] = field(default_factory=dict)
    resolved: int = 0
    """Events that have left the list of unresolved ones."""
    is_in_doubt: bool = False


async def record(store: Store, subject_id: str, events: Sequence[Event]) -> Effect:
    """Keeps and applies events about one subject. Doing it again changes nothing."""
    async with store.database.transaction() as connection:
        effect = await _settle(connection, store.settings, subject_id, events)
    # After the commit, so that an organization created meanwhile sees these events or is seen here.
    # It also reaches the customer's other subjects, if these events have said who the customer is.
    later = await retry(store, ([effect.customer_id or ""], [effect.named or ""]))
    effect.changed |= later.changed
    return effect


async def retry(store: Store, concerning: tuple[Collection[str], Collection[str]] | None = None) -> Effect:
    """Applies what waited for a mapping that now exists: all, or what concerns some customers or names."""
    total, keys = Effect(), mapping.settings_keys(store.settings)
    # The first round can link customers, whose other subjects the second then finds.
    for _ in range(2):
        customers, after = set(), ""
        while ready := await _ready(store, keys, after, concerning):
            after = ready[-1]
            for subject_id in ready:
                async with store.database.transaction() as connection:
                    effect = await _settle(connection, store.settings, subject_id, [])
                total.changed |= effect.changed
                total.resolved += effect.resolved
                customers.add(effect.customer_id or "")
        if not customers:
            break
        concerning = concerning and (customers, [])
    return total


async def _ready(
    store: Store, keys: list[str], after: str, concerning: tuple[Collection[str], Collection[str]] | None
) -> Sequence[str]:
    async with store.database.transaction() as connection:
        return await billing.ready_subjects(connection, keys, after, concerning)


@dataclass
class _Owners:
    customer: str | None
    named: str | None
    former: str | None
    current: str | None
    grant_id: int | None


async def _settle(
    connection: AsyncConnection, settings: Settings, subject_id: str, arrivals: Sequence[Event]
) -> Effect:
    owners = await _lock(connection, subject_id, arrivals)
    owner, effect = owners.current, Effect(owners.current, owners.customer, owners.named)
    await billing.assign_subject(connection, subject_id, owners.customer, owner)
    for event in arrivals:
        facts = event.model_dump(mode="json")
        effect.is_new |= await billing.add_event(connection, event.id, subject_id, event.type, facts)
    rows = await billing.events_of_subjects(connection, [subject_id])
    events = kept(rows)
    if events:
        effect.changed = await _apply(connection, settings, owners, events, _latest(arrivals or events))
    if owner:
        last = await allowances.last_entitlement(connection, owner)
        gaps = mapping.in_settings(settings, events, last, is_granted=owners.grant_id is not None)
    else:
        gaps = mapping.without_organization(events)
    awaited = None if owners.grant_id or owners.named == owner else owners.named
    await billing.settle_subject(connection, subject_id, owners.grant_id, awaited, gaps.awaited_settings)
    for row in rows:
        problem = gaps.problems.get(row["event_id"])
        if problem != row["problem"]:
            await billing.set_problem(connection, row["event_id"], problem)
            effect.resolved += problem is None
    effect.problems, effect.is_in_doubt = gaps.problems, is_in_doubt(events)
    return effect


async def _lock(connection: AsyncConnection, subject_id: str, arrivals: Sequence[Event]) -> _Owners:
    """Locks a subject, the organization that had it and the one that gets it."""
    await billing.lock_subject(connection, subject_id)
    subject = await billing.subject(connection, subject_id)
    events = [*kept(await billing.events_of_subjects(connection, [subject_id])), *arrivals]
    customer, named = mapping.customer_of(events), mapping.named_organization(events)
    former, grant_id = (subject["organization_id"], subject["grant_id"]) if subject else (None, None)
    linked = await billing.organization_of_customer(connection, customer)
    locked = await organizations.lock_all(connection, [each for each in (former, named, linked) if each])
    # While the locks were awaited, an organization may have been deleted or given another customer.
    if former not in locked:
        former = grant_id = None
    if linked and linked != await billing.organization_of_customer(connection, customer):
        linked = None
    # Credits that were granted may have been spent, so a purchase stays where it is.
    owner = former if grant_id else next((each for each in (named, linked) if each in locked), None)
    if owner and customer and owner != former and linked is None:
        await billing.link_customer(connection, owner, customer)
    return _Owners(customer, named, former, owner, grant_id)


async def _apply(
    connection: AsyncConnection, settings: Settings, owners: _Owners, events: Sequence[Event], cause: Event
) -> set[str]:
    changed = set()
    for each in {owners.former, owners.current}:
        if each and await allowances.follow(connection, settings, each, cause):
            changed.add(each)
    if (owner := owners.current) and owners.grant_id is None:
        owners.grant_id = await packs.grant(connection, settings, owner, events)
        if owners.grant_id:
            changed.add(owner)
    if owner and owners.grant_id and await packs.refund(connection, owner, owners.grant_id, events):
        changed.add(owner)
    return changed


def _latest(events: Sequence[Event]) -> Event:
    """The event to name as the cause of a change that several brought about together."""
    return max(events, key=lambda event: (isinstance(event.fact, Subscription), event.created))


async def apply_kept(store: Store, customers: list[str], organization_id: str) -> bool:
    """Applies the events that waited for these customers or this organization. True if there were any."""
    effect = await retry(store, (customers, [organization_id]))
    return bool(effect.changed or effect.resolved)
