"""One organization's allowance, extra credits and budgets."""

from collections.abc import Sequence
from dataclasses import replace
from datetime import UTC, datetime
from decimal import Decimal
from typing import Any

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.accounts.grants import grant_of, models_of, price_of, warn_of_differences
from stepmeter.accounts.limits import with_limits
from stepmeter.accounts.plan_moves import moved
from stepmeter.accounts.store import Store, not_found
from stepmeter.core import checks
from stepmeter.core.checks import UNLIMITED
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.db import grants, imports, organizations, period_moves, rollovers
from stepmeter.db.organizations import Allowance
from stepmeter.records import (
    AllowanceChange,
    Balance,
    Grant,
    QuotaStatus,
    QuotaType,
    TeamBudget,
    UserBudget,
    from_row,
)
from stepmeter.settings import Settings

_SELF_HOSTED = QuotaStatus(
    quota_type="paid",
    plan="self-hosted",
    limit=UNLIMITED,
    used=0,
    pending=0,
    held=0,
    remaining=None,
    extra_used=0,
    extra_remaining=0,
    period_start=None,
    period_end=None,
    percent_used=0.0,
    is_exceeded=False,
)


def status_of(settings: Settings, balance: RowMapping) -> QuotaStatus:
    """Reads a row of `db.organizations.balances`."""
    if settings.self_hosted:
        return _SELF_HOSTED
    limit, spent = balance["credit_limit"], balance["allowance_used"]
    return from_row(
        QuotaStatus,
        balance,
        limit=limit,
        period_start=balance["starts_at"],
        period_end=balance["ends_at"],
        percent_used=0.0 if limit == UNLIMITED else 100 * spent / limit if limit else 100.0,
        is_exceeded=balance["remaining"] == 0 and not balance["overage_remaining"],
        balances=tuple(
            Balance(
                source=each["source"],
                remaining=each["credits"],
                expires_at=each["expires_at"] and datetime.fromisoformat(each["expires_at"]).astimezone(UTC),
                models=each["models"] and tuple(each["models"]),
                grant_id=each["grant_id"],
                refill=each["refill"],
            )
            for each in balance["balances"]
        ),
    )


class Quota:
    """Every change takes a `reason`, which `history` shows beside it."""

    def __init__(self, store: Store, organization_id: checks.Id) -> None:
        self._store = store
        self._id = checks.organization_id(organization_id)

    async def status(self, *, user_id: checks.Id | None = None) -> QuotaStatus:
        """The organization's balance and caps. With `user_id`, the caps on each user show that user's use."""
        store, user = self._store, checks.user_id(user_id)
        if store.settings.self_hosted:
            return _SELF_HOSTED

        async def read(connection: AsyncConnection) -> QuotaStatus:
            balances = await organizations.balances(connection, [self._id], store.rules)
            if not balances:
                raise not_found(self._id)
            return await with_limits(
                connection, store, self._id, user, status_of(store.settings, balances[0])
            )

        return await store.run(read)

    async def upgrade_to_paid(
        self, credit_limit: int | None = None, *, plan: str | None = None, reason: str | None = None
    ) -> QuotaStatus:
        """Sets a paid plan, a monthly limit (-1 is unlimited), or a plan with a limit of its own.

        From free or trial this starts a new period. From another paid plan it keeps the period and its usage.
        """
        if credit_limit is None and plan is None:
            raise InvalidRequest("Give a `credit_limit`, a `plan` or both.")
        if credit_limit is not None:
            checks.whole_number("credit_limit", credit_limit, UNLIMITED)
        return await self._move("paid", plan, credit_limit, reason)

    async def downgrade_to_free(self, *, reason: str | None = None) -> QuotaStatus:
        """Starts a new period on the free plan. An organization that is already free is left as it is."""
        return await self._move("free", "free", None, reason)

    async def set_trial(self, credits: int | None = None, *, reason: str | None = None) -> QuotaStatus:
        """Starts a trial, which never refills. During one, this changes the limit and keeps the usage."""
        if credits is not None:
            checks.whole_number("credits", credits, UNLIMITED)
        return await self._move("trial", "trial", credits, reason)

    async def _move(
        self, kind: QuotaType, plan: str | None, limit: int | None, reason: str | None
    ) -> QuotaStatus:
        async with self._store.organization(self._id, lock=True) as (connection, row):
            old, now = Allowance.of(row), await organizations.now(connection)
            new = moved(self._store.settings, old, kind, plan, limit, now)
            await imports.forget_limit(connection, self._id)
            if new != old:
                await self._set_allowance(connection, new, _cause(f"Set to {kind}", reason))
        return await self.status()

    async def reset(self, *, reason: str | None = None) -> QuotaStatus:
        """Starts a new period at 0. An allowance that follows Stripe keeps its renewal date."""
        async with self._store.organization(self._id, lock=True) as (connection, row):
            now = await organizations.now(connection)
            await period_moves.reset_all(connection, self._id, now)
            if row["stripe_subscription_id"] is None:
                fresh = replace(Allowance.of(row), anchor=now, opens_at=now, reset_window=None, reset_at=None)
                fresh = replace(fresh, paid_through=None)  # An import may have given the old period an end.
            else:
                [balance] = await organizations.balances(connection, [self._id], self._store.rules)
                fresh = replace(Allowance.of(row), reset_window=balance["window_start"], reset_at=now)
            await self._set_allowance(connection, fresh, _cause("Reset", reason))
        return await self.status()

    async def _set_allowance(self, connection: AsyncConnection, allowance: Allowance, cause: str) -> None:
        await rollovers.before_change(connection, self._id)
        await organizations.set_allowance(connection, self._id, allowance, cause)
        await rollovers.after_change(connection, self._id, self._store.rules)

    async def history(self, *, before: int | None = None, limit: int = 100) -> list[AllowanceChange]:
        """One page of changes to the allowance, newest first. For the next, pass the last id as `before`."""
        before = None if before is None else checks.row_id("before", before)
        async with self._store.organization(self._id) as (connection, _):
            rows = await organizations.changes(connection, self._id, before, checks.page_size(limit))
        return [from_row(AllowanceChange, row, limit=row["credit_limit"]) for row in rows]

    async def grant(
        self,
        credits: int,
        *,
        expires_at: datetime | None = None,
        reason: str | None = None,
        idempotency_key: str | None = None,
        amount: Decimal | None = None,
        currency: str | None = None,
        first: bool = False,
        models: Sequence[str] | None = None,
    ) -> Grant:
        """Adds extra credits, which are spent after the allowance and survive renewals.

        With `first`, they are spent before every other source. With `models`, they pay only for those.

        `amount` and `currency` record what was paid for them elsewhere, for the statement. A key that was
        used before returns that grant and adds nothing, with a warning if it was given other values then.
        """
        checks.whole_number("credits", credits, 1)
        paid, currency = price_of(amount, currency)
        models = models_of(self._store.settings, models)
        if not isinstance(first, bool):
            raise InvalidRequest("`first` must be True or False.")
        key = checks.optional_label("idempotency_key", idempotency_key)
        terms: dict[str, Any] = {"credits": credits, "currency": currency, "first": first, "models": models}
        async with self._store.organization(self._id, lock=True) as (connection, _):
            grant = await grants.add(
                connection,
                self._id,
                expires_at=None if expires_at is None else checks.moment("expires_at", expires_at),
                reason=checks.reason(reason),
                # Apart from the keys of Stripe's purchases.
                idempotency_key=key and f"operator:{key}",
                amount=paid,
                **terms,
            )
            if grant["expires_at"] is not None and grant["expires_at"] <= grant["created_at"]:
                raise InvalidRequest("`expires_at` is in the past, so the credits could never be spent.")
        made = grant_of(grant)
        warn_of_differences(self._id, made, expires_at=expires_at, amount=amount, **terms)
        return made

    async def revoke(self, grant_id: int, *, reason: str | None = None) -> Grant:
        """Takes back what is left of a grant."""
        async with self._store.organization(self._id, lock=True) as (connection, _):
            grant = await grants.get(connection, self._id, checks.row_id("grant_id", grant_id))
            if grant is None:
                raise InvalidRequest(f"The organization {quoted(self._id)} has no grant {grant_id}.")
            left, cause = grant["credits"] - grant["spent"], _cause("Extra credits revoked", reason)
            grant = await grants.note_operator(connection, grant, left)
            return grant_of(await grants.set_revoked(connection, grant, max(left, grant["revoked"]), cause))

    async def grants(self, *, before: int | None = None, limit: int = 100) -> list[Grant]:
        """One page of grants, newest first. For the next, pass the last id as `before`."""
        before = None if before is None else checks.row_id("before", before)
        async with self._store.organization(self._id) as (connection, _):
            rows = await grants.page(connection, self._id, before, checks.page_size(limit))
        return [grant_of(row) for row in rows]

    async def set_user_budget(
        self, credits: int | None, *, user_id: checks.Id | None = None, reason: str | None = None
    ) -> None:
        """Limits what one user, or without `user_id` each user, may spend in a period. None lifts it."""
        change = self._budget_change(credits)
        user = checks.user_id(user_id)
        if user is None and user_id is not None:
            raise InvalidRequest("`user_id` is empty. Leave it out to set every user's budget.")
        async with self._store.organization(self._id, lock=True) as (connection, _):
            if user is None:
                await organizations.change(connection, self._id, user_budget=credits)
            else:
                await organizations.set_user_budget(connection, self._id, user, credits)
            cause = _cause(f"{organizations.budget_of(user)} was {change}", reason)
            await organizations.record_change(connection, self._id, cause)

    async def user_budgets(self, *, after: checks.Id | None = None, limit: int = 100) -> list[UserBudget]:
        """One page of users' own budgets, by user id. For the next, pass the last `user_id` as `after`.

        The first page starts with every other user's budget, if the organization or its plan has one.
        """
        last = checks.optional_id("after", after)
        async with self._store.organization(self._id) as (connection, row):
            rows = await organizations.budgets(connection, self._id, last, checks.page_size(limit))
        shared, plan = row["user_budget"], self._store.settings.plans.get(row["plan"])
        if shared is None and plan:
            shared = plan.user_budget
        first = [] if shared is None or last else [UserBudget(None, shared, None)]
        return first + [from_row(UserBudget, each) for each in rows]

    async def set_team_budget(
        self, credits: int | None, *, team: checks.Id | None = None, reason: str | None = None
    ) -> None:
        """Limits what one team, or without `team` each team, may spend in a period. None lifts it."""
        change = self._budget_change(credits)
        name = checks.team(team)
        if name is None and team is not None:
            raise InvalidRequest("`team` is empty. Leave it out to set every team's budget.")
        whose = "Each team's budget" if name is None else f"The budget of the team {quoted(name)}"
        async with self._store.organization(self._id, lock=True) as (connection, _):
            await organizations.set_team_budget(connection, self._id, name, credits)
            await organizations.record_change(connection, self._id, _cause(f"{whose} was {change}", reason))

    async def team_budgets(self, *, after: checks.Id | None = None, limit: int = 100) -> list[TeamBudget]:
        """One page of teams' own budgets, by name. For the next, pass the last `team` as `after`.

        The first page starts with every other team's budget, if the organization has one.
        """
        last = checks.optional_id("after", after)
        async with self._store.organization(self._id) as (connection, _):
            rows = await organizations.team_budgets(connection, self._id, last, checks.page_size(limit))
        return [from_row(TeamBudget, each) for each in rows]

    def _budget_change(self, credits: int | None) -> str:
        """Checks a new budget, and returns the history's words for it."""
        if credits is None:
            return "lifted"
        return f"set to {self._store.settings.credit_format.figure(checks.whole_number('credits', credits))}"


def _cause(action: str, reason: str | None) -> str:
    return f"{action} by the operator" + (f": {checks.reason(reason)}" if reason else "")
