"""One way to page every list: `limit` and an opaque `cursor` in, `items` and `next_cursor` out."""

import base64
import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Generic, TypeVar

from fastapi import Depends, Query
from pydantic import BaseModel

from stepmeter.core.errors import InvalidRequest

MAX_ITEMS = 500

ItemT = TypeVar("ItemT")
PlaceT = TypeVar("PlaceT", int, str)


class Page(BaseModel, Generic[ItemT]):
    items: list[ItemT]
    next_cursor: str | None


@dataclass(frozen=True)
class Position:
    limit: Annotated[int, Query(ge=1, le=MAX_ITEMS)] = 100
    cursor: Annotated[str | None, Query(description="The `next_cursor` of the page before.")] = None

    @property
    def wanted(self) -> int:
        """One more than a page, which tells whether there is another."""
        return self.limit + 1

    def place(self, kind: type[PlaceT]) -> PlaceT | None:
        """Where the page before this one ended."""
        if not self.cursor:
            return None
        try:
            place = json.loads(base64.urlsafe_b64decode(self.cursor + "=="))
        except (ValueError, RecursionError):
            place = None
        if type(place) is not kind:
            raise InvalidRequest("`cursor` must be the `next_cursor` of an earlier page of this list.")
        return place

    def page(self, items: Sequence[ItemT], place_of: Callable[[ItemT], int | str]) -> Page[ItemT]:
        cursor = None
        if len(items) > self.limit:
            place = json.dumps(place_of(items[self.limit - 1]))
            cursor = base64.urlsafe_b64encode(place.encode()).decode().rstrip("=")
        return Page(items=list(items[: self.limit]), next_cursor=cursor)

    def page_of_all(self, items: Sequence[ItemT], name_of: Callable[[ItemT], str]) -> Page[ItemT]:
        """For a list that its service returns whole."""
        after = self.place(str) or ""
        return self.page([item for item in sorted(items, key=name_of) if name_of(item) > after], name_of)


Paging = Annotated[Position, Depends()]
