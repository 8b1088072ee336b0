"""`stepmeter links`."""

from datetime import timedelta
from typing import Annotated

import typer

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, Group, OrganizationId, Reason, meter, number

app = Group("Make and revoke signed, expiring links to the dashboard.")

BaseUrl = Annotated[str, typer.Option(help="Where `stepmeter serve` is reached.")]
Minutes = Annotated[int, number("How long the link works.", 1, 527_040)]

_LOCAL = "http://127.0.0.1:8000"


@app.command()
async def customer(
    organization: OrganizationId,
    base_url: BaseUrl = _LOCAL,
    minutes: Minutes = 60,
    billing: Annotated[bool, typer.Option("--billing", help="Also offer plans, packs and top-ups.")] = False,
    as_json: AsJson = False,
) -> None:
    """Print a link to one organization's balance and usage."""
    from stepmeter.web import customer_link

    await meter().quota(organization).status()  # A wrong id shows here, not in the customer's browser.
    url = customer_link(
        meter(), organization, base_url=base_url, expires_in=timedelta(minutes=minutes), billing=billing
    )
    terminal.show_outcome(url, {"url": url}, as_json)


@app.command()
async def operator(
    base_url: BaseUrl = _LOCAL,
    minutes: Minutes = 10,
    read_only: Annotated[bool, typer.Option("--read-only", help="Let its holder change nothing.")] = False,
    name: Annotated[str | None, typer.Option(help="Who it is for. The history shows it.")] = None,
    as_json: AsJson = False,
) -> None:
    """Print a link that signs its holder in as the operator."""
    from stepmeter.web import operator_link

    url = operator_link(
        meter(), base_url=base_url, expires_in=timedelta(minutes=minutes), read_only=read_only, name=name
    )
    terminal.show_outcome(url, {"url": url}, as_json)


@app.command()
async def revoke(organization: OrganizationId, reason: Reason = None, as_json: AsJson = False) -> None:
    """End every customer link that has been made for an organization so far."""
    from stepmeter.web import revoke_links

    await revoke_links(meter(), organization, reason=reason)
    terminal.show_outcome("Its customer links no longer work.", {"revoked": organization}, as_json)
