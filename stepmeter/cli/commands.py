"""What the commands are built from: their common arguments, and an open meter."""

import asyncio
import functools
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Annotated, Any, ParamSpec, TypeVar

import typer

from stepmeter.core import reading
from stepmeter.core.checks import MAX_PAGE
from stepmeter.core.errors import InvalidRequest
from stepmeter.dev import terminal
from stepmeter.settings import Settings

if TYPE_CHECKING:
    from stepmeter.meter import Stepmeter

Parameters = ParamSpec("Parameters")
ValueT = TypeVar("ValueT")
RecordT = TypeVar("RecordT")

OrganizationId = Annotated[str, typer.Argument(metavar="ORGANIZATION", help="The organization's id.")]
AsJson = Annotated[bool, typer.Option("--json", help="Print JSON.")]
Reason = Annotated[str | None, typer.Option(help="Shown beside the change in the allowance's history.")]
Yes = Annotated[bool, typer.Option("--yes", help="Do not ask.")]


def group(purpose: str) -> typer.Typer:
    return typer.Typer(help=purpose, no_args_is_help=True)


def blocking(command: Callable[Parameters, Coroutine[Any, Any, None]]) -> Callable[Parameters, None]:
    """Typer calls plain functions only."""

    @functools.wraps(command)
    def run(*args: Parameters.args, **kwargs: Parameters.kwargs) -> None:
        with terminal.showing_warnings():
            asyncio.run(command(*args, **kwargs))

    return run


@asynccontextmanager
async def open_meter(settings: Settings | None = None) -> AsyncIterator["Stepmeter"]:
    from stepmeter.meter import Stepmeter

    async with Stepmeter(settings) as meter:
        yield meter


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


def parsed(read: Callable[[str], ValueT]) -> Callable[[str], ValueT]:
    """Makes a function of `core.reading` an argument's parser."""

    @functools.wraps(read)
    def parse(text: str) -> ValueT:
        try:
            return read(str(text))
        except InvalidRequest as error:
            raise typer.BadParameter(error.message) from None

    return parse


moment = parsed(reading.moment)
