"""`stepmeter keys`."""

import getpass
import sys
from typing import Annotated, Literal

import typer

from stepmeter import terminal
from stepmeter.cli.commands import AsJson, Group, OrganizationId, meter, number
from stepmeter.core.decoding import decoded
from stepmeter.core.errors import InvalidRequest, ProviderError
from stepmeter.core.text import quoted
from stepmeter.records import Credential

app = Group("Save customers' own API keys.")

ProviderName = Annotated[str, typer.Argument(metavar="PROVIDER", help="Such as openai.")]
ForModel = Annotated[str | None, typer.Option("--model", help="The one model that the key serves.")]
PoolName = Annotated[str | None, typer.Option(help="The key's name in the provider's pool.")]

_MAX_INPUT_BYTES = 65_536


# Extra arguments are let in because the parser's own refusal would repeat them, and one may be the key.
@app.command("set", context_settings={"allow_extra_args": True})
async def set_(
    context: typer.Context,
    organization: OrganizationId,
    provider: ProviderName,
    model: ForModel = None,
    pool_name: PoolName = None,
    weight: Annotated[int, number("Its share of the pool's calls.")] = 1,
    check: Annotated[bool, typer.Option(help="Ask the provider first.")] = True,
    as_json: AsJson = False,
) -> None:
    """Save an organization's key, read from a prompt or standard input, and start using it."""
    if context.args:
        raise InvalidRequest(
            "A key is never an argument, which other users and the shell's history can see. "
            "Leave it out to be asked for it, or pipe it in."
        )
    credentials = meter().credentials(organization)
    await credentials.list()  # A wrong id shows before the key is typed.
    key = _read_key()
    try:
        with terminal.progress("Checking the key" if check else "Saving the key"):
            saved = await credentials.set_key(
                provider, key, model=model, pool_name=pool_name, weight=weight, check=check
            )
    except ProviderError as error:
        raise InvalidRequest(f"{error} The key was not saved; --no-check saves it unchecked.") from None
    terminal.show_json(saved) if as_json else _show([saved])


@app.command("list")
async def list_(organization: OrganizationId, as_json: AsJson = False) -> None:
    """List an organization's keys, masked."""
    saved = await meter().credentials(organization).list()
    terminal.show_json(saved) if as_json else _show(saved)


@app.command()
async def remove(
    organization: OrganizationId,
    provider: ProviderName,
    model: ForModel = None,
    pool_name: PoolName = None,
    as_json: AsJson = False,
) -> None:
    """Remove a key. Without its last key for a provider, an organization is back on the platform's."""
    credentials = meter().credentials(organization)
    if not await credentials.remove_key(provider, model=model, pool_name=pool_name):
        raise InvalidRequest(
            f"The organization {quoted(organization)} has no such key. "
            "Give the provider, --model and --pool-name that `stepmeter keys list` shows."
        )
    saved = await credentials.list()
    terminal.show_json(saved) if as_json else _show(saved)


@app.command()
async def prefer(
    organization: OrganizationId,
    provider: ProviderName,
    provider_type: Annotated[
        Literal["SYSTEM", "CUSTOM"],
        typer.Argument(metavar="SYSTEM|CUSTOM", case_sensitive=False, help="The platform's key, or its own."),
    ],
    as_json: AsJson = False,
) -> None:
    """Switch between the platform's key and the organization's own, which stay saved."""
    await meter().credentials(organization).prefer(provider, provider_type)
    saved = await meter().credentials(organization).list()
    terminal.show_json(saved) if as_json else _show(saved)


def _read_key() -> str:
    if sys.stdin.isatty():
        # Not typer.prompt, which shows the prompt first and so can drop what is pasted at once.
        try:
            return getpass.getpass("API key: ", sys.stderr)
        except EOFError:
            raise typer.Abort from None
    return decoded(sys.stdin.buffer.read(_MAX_INPUT_BYTES), "Standard input")


def _show(saved: list[Credential]) -> None:
    terminal.show_table(
        ["Provider", "Key", "Model", "Pool name", ">Weight", "State"],
        [
            (k.provider, k.masked_key, k.model, k.pool_name, k.weight if k.pool_name else None, _state(k))
            for k in saved
        ],
        empty="The organization has no keys of its own, and uses the platform's.",
    )


def _state(key: Credential) -> str:
    if not key.preferred:
        return "not preferred"
    return f"resting until {key.resting_until:%H:%M:%S} UTC" if key.resting_until else "in use"
