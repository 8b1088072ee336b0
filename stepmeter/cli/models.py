"""`stepmeter models`."""

from decimal import Decimal
from typing import Annotated

import typer

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, Group, OrganizationId, figure, meter
from stepmeter.records import ModelInfo

app = Group("List the models, and choose an organization's defaults.")


@app.command("list")
async def list_(
    provider: Annotated[str | None, typer.Option(help="Only this provider's.")] = None,
    organization: Annotated[str | None, typer.Option(help="Mark this organization's defaults.")] = None,
    as_json: AsJson = False,
) -> None:
    """List the models with their credits, and their prices in US dollars for a million tokens."""
    models = await meter().models.list(provider=provider, organization_id=organization)
    if as_json:
        return terminal.show_json(models)
    terminal.show_table(
        ["Model", "Type", ">Credits", ">Input", ">Output", "Platform key"],
        [
            (
                model.id + (" (default)" if model.is_default else ""),
                model.type,
                _credits(model),
                _price(model.input_usd_per_million),
                _price(model.output_usd_per_million),
                model.on_platform,
            )
            for model in models
        ],
        empty="Neither the price list nor [models] names one. A step can still call any model.",
    )


@app.command()
async def set_default(
    organization: OrganizationId,
    model: Annotated[str, typer.Argument(metavar="MODEL", help='As provider:model, or "none".')],
    model_type: Annotated[str, typer.Option("--type", help="llm or embedding.")] = "llm",
    as_json: AsJson = False,
) -> None:
    """Choose the model for an organization's steps that name none."""
    await meter().models.set_default(organization, model_type, None if model.lower() == "none" else model)
    defaults = await meter().models.defaults(organization)
    if as_json:
        return terminal.show_json(defaults)
    terminal.show_table(
        ["Type", "Default model"], list(defaults.items()), empty="The organization has no default model."
    )


def _credits(model: ModelInfo) -> str | None:
    if model.credits is None:
        return "by cost"
    return f"{figure(model.credits)} per {model.per:,}" if model.per else figure(model.credits)


def _price(usd: Decimal | None) -> str | None:
    return None if usd is None else f"${usd:,.{max(2, -int(usd.normalize().as_tuple().exponent))}f}"
