"""What the forms on an organization's page do. Each returns a notice of what really happened."""

from collections.abc import Awaitable, Callable
from datetime import datetime

from stepmeter.accounts.grants import models_of
from stepmeter.core import checks, reading
from stepmeter.core.errors import InvalidRequest
from stepmeter.db import grants, organizations
from stepmeter.meter import Stepmeter
from stepmeter.web import readers
from stepmeter.web.forms import Fields
from stepmeter.web.links import revoke_links
from stepmeter.web.plan_change import change_plan
from stepmeter.web.submission import Notice

_BUDGET = readers.optional(readers.whole_number(words={"none": None}))


async def apply(meter: Stepmeter, organization_id: str, form: Fields) -> Notice:
    if form["change"] not in CHANGES:
        raise InvalidRequest("This form is incomplete. Reload the page and try again.")
    return await CHANGES[form["change"]](meter, organization_id, form)


async def record(meter: Stepmeter, organization_id: str, cause: str) -> None:
    """Adds a change that leaves the allowance as it is to the organization's history."""
    async with meter._store.organization(organization_id, lock=True) as (connection, _):
        await organizations.record_change(connection, organization_id, cause)


async def _grant(meter: Stepmeter, id: str, form: Fields) -> Notice:
    now = await meter._store.run(organizations.now)

    def expiry(text: str) -> datetime | None:
        moment = reading.expiry(text)
        if moment and not now < moment:
            raise InvalidRequest("This is in the past, so the credits could never be spent.")
        if moment and moment.year > 9000:
            raise InvalidRequest("This is too far away. Leave it empty for credits that never expire.")
        return moment

    def models(text: str) -> tuple[str, ...] | None:
        if len(patterns := text.replace(",", " ").split()) > checks.MAX_PATTERNS:
            raise InvalidRequest(f"Name at most {checks.MAX_PATTERNS} models.")
        return models_of(meter.settings, patterns or None)

    asked = form.read(
        credits=readers.whole_number(1),
        expires_at=readers.optional(expiry),
        models=models,
        first=bool,
        reason=form.reason,
    )
    grant = await meter.quota(id).grant(**asked)
    return Notice(f"You granted {meter.settings.credit_format.amount(grant.credits)}.")


async def _revoke(meter: Stepmeter, id: str, form: Fields) -> Notice:
    grant_id = reading.amount(form["grant_id"])
    before = await meter._store.run(grants.get, id, checks.row_id("grant_id", grant_id))
    if before and before["expires_at"] and before["expires_at"] <= await meter._store.run(organizations.now):
        return Notice("Nothing was taken back, because the grant has expired.", "warning")
    after = await meter.quota(id).revoke(grant_id, **form.read(reason=form.reason))
    if taken := after.revoked - (before["revoked"] if before else 0):
        return Notice(f"You took back {meter.settings.credit_format.amount(taken)}.")
    why = "had been revoked already" if after.revoked else "has been spent"
    return Notice(f"Nothing was taken back, because the grant {why}.", "warning")


async def _user_budget(meter: Stepmeter, id: str, form: Fields) -> Notice:
    asked = form.read(credits=_BUDGET, user_id=readers.optional(str), reason=form.reason)
    await meter.quota(id).set_user_budget(**asked)
    return _budget_notice(meter, "user", asked["user_id"], asked["credits"])


async def _team_budget(meter: Stepmeter, id: str, form: Fields) -> Notice:
    asked = form.read(credits=_BUDGET, team=readers.optional(str), reason=form.reason)
    await meter.quota(id).set_team_budget(**asked)
    return _budget_notice(meter, "team", asked["team"], asked["credits"])


def _budget_notice(meter: Stepmeter, noun: str, name: str | None, credits: int | None) -> Notice:
    whose = f"The {noun}'s own budget" if name else f"The budget for each {noun}"
    if credits is not None:
        return Notice(f"{whose} is now {meter.settings.credit_format.amount(credits)} a period.")
    if name:
        return Notice(f"{whose} is lifted. If there is a budget for each {noun}, that one applies.")
    others = "the plan's budget for users, and users' own," if noun == "user" else "teams' own budgets"
    return Notice(f"{whose} is lifted. Where they exist, {others} still apply.")


async def _rename(meter: Stepmeter, id: str, form: Fields) -> Notice:
    [name] = form.read(name=readers.optional(readers.name)).values()
    before = await meter.organizations.get(id)
    if (await meter.organizations.set_name(id, name)) == before:
        return Notice("Nothing was changed, because the name is the same.", "warning")
    await record(meter, id, form.signed(f"Renamed by the operator: {name or 'no name'}"))
    return Notice("The name was saved." if name else "The name was removed.")


async def _revoke_links(meter: Stepmeter, id: str, form: Fields) -> Notice:
    await revoke_links(meter, id, **form.read(reason=form.reason))
    return Notice("The customer links made so far no longer work.")


CHANGES: dict[str, Callable[[Stepmeter, str, Fields], Awaitable[Notice]]] = {
    "grant": _grant,
    "revoke": _revoke,
    "plan": change_plan,
    "budget": _user_budget,
    "team_budget": _team_budget,
    "name": _rename,
    "links": _revoke_links,
}
