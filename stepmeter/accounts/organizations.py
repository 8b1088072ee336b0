"""Organizations: the customers who are charged."""

from collections.abc import Awaitable, Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import UTC, datetime
from typing import Literal

from sqlalchemy.exc import IntegrityError
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts import leftovers
from stepmeter.accounts.payments import check_no_top_up_is_under_way, still_to_collect
from stepmeter.accounts.store import Store
from stepmeter.core import checks
from stepmeter.core.errors import DatabaseUnavailable, InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.db import billing, organizations, rollovers
from stepmeter.db.organizations import Allowance
from stepmeter.records import Leftover, Organization, QuotaType, from_row
from stepmeter.settings import Settings


def plan_allowance(settings: Settings, plan: str, start: datetime) -> Allowance:
    """A plan's allowance, with its first period opening at `start`."""
    name = checks.as_str("plan", plan).strip().lower()
    if name not in settings.plans:
        raise InvalidRequest(f"Unknown plan {quoted(str(plan))}. Use one of {', '.join(settings.plans)}.")
    kind: QuotaType = "free" if name == "free" else "trial" if name == "trial" else "paid"
    return with_plan(settings, Allowance(kind, name, 0, anchor=start, opens_at=start), name)


def with_plan(settings: Settings, allowance: Allowance, name: str) -> Allowance:
    """An allowance on another plan, with the limit that `stepmeter.limit_of` gives it."""
    plan = settings.plans.get(name)
    if plan is None or allowance.custom_limit:
        return replace(allowance, plan=name)
    seats = allowance.seats if plan.per_seat and allowance.stripe_subscription_id else 1
    limit = (
        plan.credits if plan.credits == checks.UNLIMITED else min(plan.credits * seats, checks.MAX_CREDITS)
    )
    return replace(allowance, plan=name, credit_limit=limit, per_seat=plan.per_seat)


def _name(name: str | None) -> str | None:
    if name is None or (isinstance(name, str) and not name.strip()):
        return None
    return " ".join(checks.identifier("The name", name).split())


class Organizations:
    def __init__(
        self,
        store: Store,
        apply_kept: Callable[[list[str], str], Awaitable[bool]],
        settle_overage: Callable[[str, bool], Awaitable[Collection[str]]],
    ) -> None:
        """`apply_kept` takes Stripe customers and an organization, and says whether events were waiting.

        `settle_overage` is `billing.selling.controls.settle_overage`.
        """
        self._store, self._apply_kept, self._settle_overage = store, apply_kept, settle_overage

    async def create(
        self,
        id: checks.Id,
        *,
        plan: str = "free",
        name: str | None = None,
        stripe_customer_id: str | None = None,
        exist_ok: bool = False,
    ) -> Organization:
        """Adds an organization whose first period starts now.

        An id that is taken is an `InvalidRequest`; with `exist_ok`, that organization is returned unchanged.
        Stripe events that were waiting for it are applied, so the plan it gets may be the subscription's.
        """
        id = checks.organization_id(id)

        async def add(connection: AsyncConnection) -> bool:
            allowance = plan_allowance(self._store.settings, plan, await organizations.now(connection))
            return await organizations.create(connection, id, allowance, "Created")

        async with self._store.database.opened_by(add, turn=id) as (connection, is_new):
            if not is_new:
                if exist_ok and (existing := await organizations.get(connection, id)):
                    return from_row(Organization, existing)
                raise InvalidRequest(
                    f"The organization {quoted(id)} exists. To change its plan, use its quota."
                )
            await rollovers.after_change(connection, id, self._store.rules)
            await organizations.change(connection, id, name=_name(name))
            if stripe_customer_id is not None:
                await self._link(connection, id, stripe_customer_id)
            created = from_row(Organization, await organizations.get(connection, id))
        return await self._with_kept_events(created)

    async def get(self, id: checks.Id) -> Organization | None:
        row = await self._store.run(organizations.get, checks.organization_id(id))
        return from_row(Organization, row) if row else None

    async def list(self, *, after: checks.Id | None = None, limit: int = 100) -> list[Organization]:
        """One page, in the order of the ids. For the next, pass the last id as `after`."""
        after = None if after is None else checks.organization_id(after)
        rows = await self._store.run(organizations.page, after, checks.page_size(limit))
        return [from_row(Organization, row) for row in rows]

    async def set_name(self, id: checks.Id, name: str | None) -> Organization:
        """Sets the name that is shown beside the id. None removes it."""
        id = checks.organization_id(id)
        async with self._store.organization(id, lock=True) as (connection, _):
            await organizations.change(connection, id, name=_name(name))
            return from_row(Organization, await organizations.get(connection, id))

    async def set_stripe_customer(self, id: checks.Id, stripe_customer_id: str | None) -> Organization:
        """Says which Stripe customer pays for an organization. The allowance follows its subscriptions."""
        id = checks.organization_id(id)
        async with self._store.organization(id, lock=True) as (connection, row):
            await self._link(connection, id, stripe_customer_id)
            if former := row["stripe_customer_id"]:
                await billing.mark_stale(connection, id, former)
            linked = from_row(Organization, await organizations.get(connection, id))
        return await self._with_kept_events(linked, former)

    async def delete(
        self,
        id: checks.Id,
        *,
        overage: Literal["collect", "forgive"] | None = None,
        abandon_top_up: bool = False,
    ) -> Sequence[Leftover]:
        """Deletes an organization with its usage, keys, grants, Stripe events and history.

        Returns what is left elsewhere, such as a subscription that still runs in Stripe.

        Its customer links end too, so they do not open an organization that is later given the same id.

        If it still owes for overage, this is an `InvalidRequest`, unless `overage` says what to do:
        "collect" invoices it first, and "forgive" gives it up and voids the open invoices.

        A top-up that is under way is an `InvalidRequest` too, unless `abandon_top_up` is set. Its money
        may then still arrive, and is yours to refund in Stripe.
        """
        id = checks.organization_id(id)
        if overage not in ("collect", "forgive", None):
            raise InvalidRequest('`overage` must be "collect" or "forgive".')
        if not isinstance(abandon_top_up, bool):
            raise InvalidRequest("`abandon_top_up` must be True or False.")
        if overage and not abandon_top_up:  # Settling the overage cannot be undone, so this is asked first.
            await self._store.run(check_no_top_up_is_under_way, id)
        left_to_stripe = await self._settle_overage(id, overage == "collect") if overage else ()
        async with self._store.organization(id, lock=True, is_long=True) as (connection, _):
            if not abandon_top_up:
                await check_no_top_up_is_under_way(connection, id)
            if overage != "forgive" and (owed := await still_to_collect(connection, id, left_to_stripe)):
                raise InvalidRequest(
                    f"The organization {quoted(id)} still owes {owed} for overage, so it was not deleted. "
                    'Delete it with `overage` set to "collect" or to "forgive".'
                )
            left = await leftovers.of_organization(connection, id)
            await organizations.remove(connection, id)
            # By the clock that dates the links, not the database's.
            await organizations.revoke_links(connection, id, datetime.now(UTC))
        return left

    async def forget_user(self, id: checks.Id, user_id: checks.Id) -> Sequence[Leftover]:
        """Clears a user from an organization's usage. The rows and their credits stay.

        Returns what may still name the user, such as the text that was typed as a grant's reason.
        """
        user = checks.user_id(user_id)
        if user is None:
            raise InvalidRequest("`user_id` is empty.")
        async with self._store.organization(id, lock=True, is_long=True) as (connection, row):
            await organizations.forget_user(connection, row["id"], user)
            return await leftovers.of_user(connection, row["id"], user)

    async def _with_kept_events(self, organization: Organization, former: str | None = None) -> Organization:
        customers = [each for each in (organization.stripe_customer_id, former) if each]
        # The caller's change is made, and the schedule applies whatever this cannot.
        with suppress(DatabaseUnavailable):
            if await self._apply_kept(customers, organization.id):
                return await self.get(organization.id) or organization
        return organization

    async def _link(self, connection: AsyncConnection, id: str, customer_id: str | None) -> None:
        if customer_id is not None:
            customer_id = checks.stripe_customer(customer_id)
        try:
            await organizations.change(connection, id, stripe_customer_id=customer_id)
        except IntegrityError:
            raise InvalidRequest(
                f"The Stripe customer {quoted(str(customer_id))} already pays for another organization."
            ) from None
