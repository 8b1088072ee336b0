"""Exports committed rows and pending steps as they stood at one moment, in memory that does not grow.

No connection is held while the reader takes a chunk, so a slow reader cannot starve anyone of one. Whatever
must be read in one go therefore waits in a temporary file, once it is too large for memory.
"""

import json
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from tempfile import SpooledTemporaryFile
from typing import IO, Any, Generic, TypeVar

from sqlalchemy import RowMapping
from sqlalchemy.ext.asyncio import AsyncConnection, AsyncResult

from stepmeter.accounts.store import Store
from stepmeter.reports import csv_lines

PAGE_ROWS = 1000
_MOST_BYTES_IN_MEMORY = 2**21

ChoiceT = TypeVar("ChoiceT")
_Rows = AsyncResult[*tuple[Any, ...]]
_Cells = Callable[[RowMapping], Iterable[object]]


@dataclass(frozen=True)
class CsvSource(Generic[ChoiceT]):
    """The three statements of an export. Each takes a connection, and the choice of what to export."""

    last_id: Callable[[AsyncConnection, ChoiceT], Awaitable[int]]
    pending: Callable[[AsyncConnection, ChoiceT], Awaitable[_Rows]]
    committed: Callable[[AsyncConnection, ChoiceT, int, RowMapping | None, int], Awaitable[_Rows]]
    """It also takes the last id, the last row so far, and a page's size."""

    async def chunks(
        self, store: Store, chosen: ChoiceT, header: Sequence[str], cells: _Cells
    ) -> AsyncIterator[str]:
        """Yields the header, the committed rows and then the pending ones."""
        with SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY) as pending:
            # Pending steps cannot be read by pages, because a commit in between would take some away.
            async with store.database.transaction(snapshot=True) as connection:
                last_id = await self.last_id(connection, chosen)
                await _write(pending, await self.pending(connection, chosen), cells)
            yield csv_lines.header(header)
            async for chunk in self._committed_chunks(store, chosen, last_id, cells):
                yield chunk
            for chunk in _read(pending):
                yield chunk

    async def _committed_chunks(
        self, store: Store, chosen: ChoiceT, last_id: int, cells: _Cells
    ) -> AsyncIterator[str]:
        after = None
        while True:
            with SpooledTemporaryFile(_MOST_BYTES_IN_MEMORY) as page:
                async with store.database.transaction(snapshot=True) as connection:
                    rows = await self.committed(connection, chosen, last_id, after, PAGE_ROWS)
                    after = await _write(page, rows, cells)
                for chunk in _read(page):
                    yield chunk
            if after is None:
                return


async def _write(file: IO[bytes], rows: _Rows, cells: _Cells) -> RowMapping | None:
    """Writes each chunk of CSV as one line of JSON, and returns the last row."""
    last = None
    async for some in rows.mappings().partitions(PAGE_ROWS):
        file.write(json.dumps(csv_lines.lines(map(cells, some))).encode() + b"\n")
        last = some[-1]
    return last


def _read(file: IO[bytes]) -> Iterator[str]:
    file.seek(0)
    return map(json.loads, file)
