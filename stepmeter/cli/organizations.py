"""`stepmeter organizations`."""

from collections.abc import Sequence
from typing import Annotated, Literal

import typer

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, Group, OrganizationId, Yes, confirm, every_page, meter
from stepmeter.core.text import quoted
from stepmeter.records import Leftover, Organization

app = Group("Create, list and delete the customers who are charged.")


@app.command()
async def create(
    organization: OrganizationId,
    name: Annotated[str | None, typer.Option(help="The name to show beside its id.")] = None,
    plan: Annotated[str, typer.Option(help="Its plan.")] = "free",
    stripe_customer: Annotated[str | None, typer.Option(help="The Stripe customer who pays for it.")] = None,
    as_json: AsJson = False,
) -> None:
    """Add an organization, whose first period starts now."""
    created = await meter().organizations.create(
        organization, name=name, plan=plan, stripe_customer_id=stripe_customer
    )
    _show(created, as_json)


@app.command("list")
async def list_(as_json: AsJson = False) -> None:
    """List every organization."""
    with terminal.progress("Reading the organizations"):
        organizations = await every_page(meter().organizations.list, "after")
    if as_json:
        return terminal.show_json(organizations)
    terminal.show_table(
        ["Organization", "Plan", "Stripe customer", "Created", "Name"],
        [(each.id, each.plan, each.stripe_customer_id, each.created_at, each.name) for each in organizations],
        empty="There are no organizations yet.",
    )


@app.command()
async def show(organization: OrganizationId, as_json: AsJson = False) -> None:
    """Show one organization."""
    _show(await _existing(organization), as_json)


@app.command()
async def set_name(
    organization: OrganizationId,
    name: Annotated[str, typer.Argument(metavar="NAME", help='Or "" for none.')],
    as_json: AsJson = False,
) -> None:
    """Set the name that is shown beside an organization's id."""
    _show(await meter().organizations.set_name(organization, name or None), as_json)


@app.command()
async def set_stripe_customer(
    organization: OrganizationId,
    customer: Annotated[str, typer.Argument(metavar="CUSTOMER", help='Such as cus_123, or "none".')],
    as_json: AsJson = False,
) -> None:
    """Say which Stripe customer pays for an organization."""
    changed = await meter().organizations.set_stripe_customer(
        organization, None if customer.lower() == "none" else customer
    )
    _show(changed, as_json)


@app.command()
async def delete(
    organization: OrganizationId,
    overage: Annotated[
        Literal["collect", "forgive"] | None, typer.Option(help="What to do if it still owes for overage.")
    ] = None,
    abandon_top_up: Annotated[
        bool, typer.Option("--abandon-top-up", help="Delete it even if a top-up is under way.")
    ] = False,
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Delete an organization with its usage, keys, grants and history."""
    await _existing(organization)
    confirm(f"Delete {quoted(organization)} and all its data?", yes)
    with terminal.progress("Deleting"):
        left = await meter().organizations.delete(
            organization, overage=overage, abandon_top_up=abandon_top_up
        )
    _show_what_is_left(f"Deleted {quoted(organization)}.", {"deleted": organization}, left, as_json)


@app.command()
async def forget_user(
    organization: OrganizationId,
    user: Annotated[str, typer.Argument(metavar="USER", help="The user's id.")],
    yes: Yes = False,
    as_json: AsJson = False,
) -> None:
    """Clear a user from an organization's usage. The rows and their credits stay."""
    await _existing(organization)
    confirm(f"Clear {quoted(user)} from the usage of {quoted(organization)}?", yes)
    with terminal.progress("Clearing"):
        left = await meter().organizations.forget_user(organization, user)
    _show_what_is_left(f"Forgot {quoted(user)}.", {"forgotten": user}, left, as_json)


def _show_what_is_left(done: str, record: dict[str, str], left: Sequence[Leftover], as_json: bool) -> None:
    terminal.show_outcome(f"{done} This is left:", {**record, "left": left}, as_json)
    for each in () if as_json else left:
        terminal.say("- ", each.message)


async def _existing(organization_id: str) -> Organization:
    from stepmeter.accounts.store import not_found

    organization = await meter().organizations.get(organization_id)
    if organization is None:
        raise not_found(organization_id)
    return organization


def _show(organization: Organization, as_json: bool) -> None:
    if as_json:
        return terminal.show_json(organization)
    terminal.show_facts(
        {
            "Organization": organization.id,
            **({"Name": organization.name} if organization.name else {}),
            "Plan": organization.plan,
            "Stripe customer": organization.stripe_customer_id,
            "Created": organization.created_at,
        }
    )
