"""Builds the pages' addresses. Organization ids can hold any text, and go in and out of URLs unchanged."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any
from urllib.parse import quote, unquote, urlencode

from fastapi import Depends, Path, Query
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Receive, Scope, Send

from stepmeter.core.errors import InvalidRequest

_PLAIN = re.compile(r"\w[\w.@:-]*", re.ASCII)


def prefix(scope: Scope) -> str:
    """Where the app is mounted, ready to go in front of its own paths."""
    return quote(scope.get("root_path", "").rstrip("/"))


def is_https(request: HTTPConnection) -> bool:
    return "https" in (request.scope["scheme"], request.headers.get("x-forwarded-proto"))


def cookie_options(request: HTTPConnection) -> dict[str, Any]:
    path = prefix(request.scope) or "/"
    return {"path": path, "secure": is_https(request), "httponly": True, "samesite": "lax"}


def own_path(scope: Scope) -> str:
    """The request's path below the prefix."""
    path: str = scope["path"]
    root = scope.get("root_path", "")
    return path[len(root) :] if f"{path}/".startswith(f"{root}/") else path


def own_address(request: HTTPConnection) -> str:
    """The request's path below the prefix, with its query but without a link's signature."""
    query = {name: value for name, value in request.query_params.items() if name != "sig"}
    return with_query(quote(own_path(request.scope), safe="/%"), **query)


@dataclass(frozen=True)
class Address:
    """A page with its reader's filters. The page builds its links from this, so that a click keeps them."""

    path: str
    query: Mapping[str, object] = field(default_factory=dict)

    def __call__(self, below: str = "", **changes: object) -> str:
        """The address with some values changed. None takes a value out."""
        return with_query(self.path + below, **{**self.query, **changes})

    def kept(self, *replaced: str) -> dict[str, object]:
        """What a search form must send along, beside the values that it replaces."""
        return {name: value for name, value in self.query.items() if value and name not in replaced}


@dataclass
class Filters:
    """What a page's address chooses. A page adds its own fields, and takes the class as a dependency."""

    span: str = ""

    def __post_init__(self) -> None:
        self.span = self.span.strip().lower()

    @property
    def chosen_span(self) -> str:
        return self.span or "30d"


def organization_address(organization_id: str, **query: object) -> Address:
    """Browsers and proxies rewrite dots and slashes in a path, so an unusual id travels in the query."""
    if _PLAIN.fullmatch(organization_id):
        return Address(f"/organizations/{organization_id}", query)
    return Address("/organizations/-", {"id": organization_id, **query})


def organization_page(organization_id: str, below: str = "", **query: object) -> str:
    return organization_address(organization_id, **query)(below)


def with_query(path: str, /, **query: object) -> str:
    given = {name: value for name, value in query.items() if value not in (None, "")}
    return f"{path}?{urlencode(given)}" if given else path


class KeepEncodedSlashes:
    """Servers decode `%2F` before routing, which would send an id with a slash to another route.

    So a route below `/organizations/` must `unquote` its path parameters.
    """

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and "/organizations/" in own_path(scope):
            raw = (scope.get("raw_path") or b"").partition(b"?")[0].decode("latin-1")
            segments = [unquote(segment) for segment in raw.split("/")]
            if "/".join(segments) != scope["path"]:
                segments = scope["path"].split("/")
            # In place, because telemetry reads the matched route from this same scope.
            scope["path"] = "/".join(each.replace("%", "%25").replace("/", "%2F") for each in segments)
        await self._app(scope, receive, send)


async def _organization_id(
    organization: Annotated[str, Path(description="The organization's id, or `-` to give it as `id`.")],
    id: Annotated[str | None, Query(description="For an id that cannot go in a path, such as `..`.")] = None,
) -> str:
    if id is not None and organization != "-":
        raise InvalidRequest("`id` is only for a path that has `-` in place of the organization's id.")
    return unquote(organization) if id is None else id


OrganizationId = Annotated[str, Depends(_organization_id)]
