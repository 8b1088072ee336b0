"""What the commands are built from: their common arguments, and an open meter."""

import asyncio
import functools
import sys
from collections.abc import Awaitable, Callable
from contextvars import ContextVar
from inspect import iscoroutinefunction
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from stepmeter import terminal
from stepmeter.core import reading
from stepmeter.core.checks import MAX_CREDITS, MAX_PAGE
from stepmeter.core.errors import InvalidRequest

if TYPE_CHECKING:
    from stepmeter.meter import Stepmeter

ValueT = TypeVar("ValueT")
RecordT = TypeVar("RecordT")

OrganizationId = Annotated[str, typer.Argument(metavar="ORGANIZATION", help="The organization's id.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Reason = Annotated[str | None, typer.Option(help="Shown beside the change in the allowance's history.")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask.")]

_meter: ContextVar["Stepmeter | None"] = ContextVar("stepmeter_command_meter", default=None)


class Group(typer.Typer):
    """Commands under one name. They may be async."""

    def __init__(self, purpose: str) -> None:
        super().__init__(help=purpose, no_args_is_help=True)

    def command(self, *args: Any, **kwargs: Any) -> Callable[[Any], Any]:
        register = super().command(*args, **kwargs)
        return lambda command: register(blocking(command) if iscoroutinefunction(command) else command)


def blocking(command: Callable[..., Awaitable[None]]) -> Callable[..., None]:
    """Typer calls plain functions only."""

    async def closing_the_meter(arguments: dict[str, Any]) -> None:
        try:
            await command(**arguments)
        finally:
            if opened := _meter.get():
                await opened.aclose()

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        with terminal.showing_warnings():
            asyncio.run(closing_the_meter(arguments))

    return run


def meter() -> "Stepmeter":
    """The running command's meter. It is made at first use, and closed when the command ends."""
    from stepmeter.meter import Stepmeter

    _meter.set(opened := _meter.get() or Stepmeter())
    return opened


def figure(credits: int | None) -> str | None:
    """Credits for a table or a list of facts, in the settings' `credit_unit`."""
    return None if credits is None else meter().settings.credit_format.figure(credits)


def in_credits(credits: int) -> str:
    """The same for a sentence."""
    return meter().settings.credit_format.amount(credits)


async def every_page(
    page: Callable[..., Awaitable[list[RecordT]]], cursor: str, key: str = "id"
) -> list[RecordT]:
    """Calls `page` with the last record's `key` as its `cursor` argument, until the records run out."""
    records: list[RecordT] = []
    while True:
        batch = await page(limit=MAX_PAGE, **{cursor: getattr(records[-1], key) if records else None})
        records += batch
        if len(batch) < MAX_PAGE:
            return records


def confirm(question: str, yes: bool) -> None:
    if yes:
        return
    if not sys.stdin.isatty():
        raise InvalidRequest("This cannot be undone. Add --yes to go ahead.")
    typer.confirm(terminal.inert(question), abort=True, err=True)


def _parser(read: Callable[[str], ValueT]) -> Callable[[str], ValueT]:
    """Makes a function of `core.reading` an argument's parser."""

    @functools.wraps(read)
    def parse(text: str) -> ValueT:
        try:
            return read(str(text))
        except InvalidRequest as error:
            raise typer.BadParameter(error.message) from None

    return parse


amount, expiry, day = _parser(reading.amount), _parser(reading.expiry), _parser(reading.day_or_moment)


def number(help: str, least: int | None = None, most: int = MAX_CREDITS) -> Any:
    """An option that takes a whole number. Without `least`, its range is the service's to check."""

    def read(text: str) -> int:
        found = reading.amount(text)
        if least is not None and not least <= found <= most:
            raise InvalidRequest(f"It must be from {least:,} to {most:,}.")
        return found

    return typer.Option(parser=_parser(read), metavar="N", help=help)
