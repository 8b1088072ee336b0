"""What the forms on an organization's page do."""

from functools import partial

from stepmeter.core import reading
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import digest
from stepmeter.meter import Stepmeter
from stepmeter.web.forms import Fields
from stepmeter.web.links import revoke_links

DONE = {
    "grant": "The credits were granted.",
    "revoke": "What was left of the grant was revoked.",
    "plan": "The plan was set.",
    "budget": "The budget was set.",
    "name": "The name was saved.",
    "links": "The customer links made so far no longer work.",
}


async def apply(meter: Stepmeter, organization_id: str, form: Fields) -> None:
    quota = meter.quota(organization_id)
    match form["change"]:
        case "grant":
            await quota.grant(
                reading.amount(form["credits"]),
                expires_at=form.optional("expires_at", reading.expiry),
                reason=form.reason,
                first=bool(form["first"]),
                models=form["models"].replace(",", " ").split() or None,
                # So that a double click grants once.
                idempotency_key=form["once"] and digest(form),
            )
        case "revoke":
            await quota.revoke(reading.amount(form["grant_id"]), reason=form.reason)
        case "plan":
            limit = form.optional("limit", reading.limit)
            if form["plan"] == "trial":
                await quota.set_trial(limit, reason=form.reason)
            elif form["plan"] != "free":
                await quota.upgrade_to_paid(limit, plan=form["plan"] or None, reason=form.reason)
            elif limit is None:
                await quota.downgrade_to_free(reason=form.reason)
            else:
                raise InvalidRequest("The free plan takes no allowance of its own. Grant credits instead.")
        case "budget":
            credits = form.optional("credits", partial(reading.amount_or, "none"))
            await quota.set_user_budget(credits, user_id=form["user_id"].strip() or None, reason=form.reason)
        case "name":
            await meter.organizations.set_name(organization_id, form["name"])
        case "links":
            await revoke_links(meter, organization_id, reason=form.reason)
        case _:
            raise InvalidRequest(f"`change` must be one of {', '.join(DONE)}.")
