"""`stepmeter grants`."""

import re
from datetime import datetime
from decimal import Decimal
from typing import Annotated

import typer

from stepmeter import terminal
from stepmeter.cli.commands import (
    AsJson,
    Group,
    OrganizationId,
    Reason,
    amount,
    every_page,
    expiry,
    figure,
    meter,
)
from stepmeter.records import Grant

app = Group("Give and take back extra credits.")


def _money(text: str) -> Decimal:
    if not re.fullmatch(r"\d+(\.\d+)?", text):
        raise typer.BadParameter(
            "Write an amount with a decimal point and no currency sign, as in 900 or 49.90."
        )
    return Decimal(text)


@app.command()
async def add(
    organization: OrganizationId,
    credits: Annotated[int, typer.Argument(metavar="CREDITS", parser=amount, help="How many.")],
    expires: Annotated[
        datetime | None, typer.Option(parser=expiry, metavar="DATE", help="When unspent credits lapse.")
    ] = None,
    reason: Reason = None,
    idempotency_key: Annotated[str | None, typer.Option(help="A repeat with this key adds nothing.")] = None,
    paid: Annotated[
        Decimal | None,
        typer.Option("--amount", parser=_money, metavar="MONEY", help="What was paid for them elsewhere."),
    ] = None,
    currency: Annotated[str | None, typer.Option(help="The currency of --amount, such as usd.")] = None,
    first: Annotated[bool, typer.Option("--first", help="Spend them before every other source.")] = False,
    models: Annotated[
        list[str] | None,
        typer.Option(
            "--model", metavar="PROVIDER:MODEL", help="Pay only for this model. It can be repeated."
        ),
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Give an organization extra credits."""
    quota = meter().quota(organization)
    grant = await quota.grant(
        credits,
        expires_at=expires,
        reason=reason,
        idempotency_key=idempotency_key,
        amount=paid,
        currency=currency,
        first=first,
        models=models or None,
    )
    terminal.show_json(grant) if as_json else _show([grant])


@app.command("list")
async def list_(organization: OrganizationId, as_json: AsJson = False) -> None:
    """List an organization's grants, newest first."""
    grants = await every_page(meter().quota(organization).grants, "before")
    terminal.show_json(grants) if as_json else _show(grants)


@app.command()
async def revoke(
    organization: OrganizationId,
    grant_id: Annotated[int, typer.Argument(metavar="GRANT", parser=amount, help="As in `grants list`.")],
    reason: Reason = None,
    as_json: AsJson = False,
) -> None:
    """Take back what is left of a grant."""
    grant = await meter().quota(organization).revoke(grant_id, reason=reason)
    terminal.show_json(grant) if as_json else _show([grant])


def _show(grants: list[Grant]) -> None:
    terminal.show_table(
        [">Grant", ">Credits", ">Spent", ">Revoked", "Expires", "Pays", "Reason"],
        [
            (
                str(g.id),
                figure(g.credits),
                figure(g.spent),
                figure(g.revoked),
                g.expires_at,
                _pays(g),
                g.reason,
            )
            for g in grants
        ],
        empty="The organization has no grants.",
    )


def _pays(grant: Grant) -> str:
    models = f", for {', '.join(grant.models)}" if grant.models else ""
    return ("first" if grant.first else "after the plan") + models
