"""What the commands are built from: their common arguments, and an open meter."""

import asyncio
import functools
import re
import sys
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine
from contextlib import asynccontextmanager
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any, ParamSpec, TypeVar

import typer

from stepmeter.core.checks import MAX_PAGE
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.dev import terminal
from stepmeter.settings import Settings

if TYPE_CHECKING:
    from stepmeter.meter import Stepmeter

Parameters = ParamSpec("Parameters")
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
        asyncio.run(command(*args, **kwargs))

    return run


@asynccontextmanager
async def open_meter(settings: Settings | None = None) -> AsyncIterator["Stepmeter"]:
    from stepmeter.meter import Stepmeter

    async with Stepmeter(settings) as meter:
        yield meter


async def every_page(page: Callable[..., Awaitable[list[RecordT]]], cursor: str) -> list[RecordT]:
    """Calls `page` with the last record's id as its `cursor` argument, until the records run out."""
    records: list[Any] = []
    while True:
        batch = await page(limit=MAX_PAGE, **{cursor: records[-1].id if records else None})
        records += batch
        if len(batch) < MAX_PAGE:
            return records


def confirm(question: str, yes: bool) -> None:
    if yes:
        return
    if not sys.stdin.isatty():
        raise InvalidRequest("This cannot be undone. Add --yes to go ahead.")
    typer.confirm(terminal.inert(question), abort=True, err=True)


def moment(text: str) -> datetime:
    """Parses an option. A time without a zone is in UTC."""
    try:
        parsed = datetime.fromisoformat(text.strip())
    except ValueError:
        raise typer.BadParameter("write a date as 2027-01-31, or a time as 2027-01-31T09:00+01:00.") from None
    return parsed if parsed.tzinfo else parsed.replace(tzinfo=UTC)


def credits_or(word: str, text: str) -> int | None:
    """A number of credits, with or without the commas that Stepmeter prints. None for `word`."""
    if text.strip().lower() == word:
        return None
    if not re.fullmatch(r"-?(\d{1,18}|\d{1,3}(,\d{3}){1,5})", text.strip()):
        raise InvalidRequest(f'{quoted(text)} is not a number of credits. Write one like 5000, or "{word}".')
    return int(text.replace(",", ""))
