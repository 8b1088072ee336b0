"""Tells from an address which providers could be meant, and by which of their APIs."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING

from stepmeter.providers.apis import APIS
from stepmeter.settings import Settings
from stepmeter.settings.providers import Provider

if TYPE_CHECKING:
    import httpx2

_PATHS = {name: re.compile(f"(?:{api.paths})/?$") for name, api in APIS.items()}
# One pattern cannot have two groups of a name.
PRICED_PATH = re.compile("|".join(re.sub(r"\?P<\w+>", "", each.pattern) for each in _PATHS.values()))

# What may stand between a provider's `base_url` and an API's path. A cloud's `base_url` is its host's root,
# under which it also speaks OpenAI's and Anthropic's APIs.
_VERSION = re.compile("(?:/v1(?=/))?")
_CLOUD_PREFIXES = {
    "gemini": re.compile(
        r"(?:/v1\w*)?(?:/projects/[^/]+/locations/[^/]+)?"
        r"(?:/publishers/(?:openai/v1|anthropic|[^/]+(?!.*awPredict))|/openai|/endpoints/[^/]+)?(?=/)"
    ),
    "converse": re.compile("(?:/openai|/anthropic)?(?:/v1)?(?=/)"),
}
# `AzureOpenAI` makes its own paths from the resource's address, whatever `base_url` ends in.
_AZURE_PREFIX = re.compile("/openai(?:/v1|/deployments/(?P<model>[^/]+))?(?=/)")
_AZURE_END = re.compile("/openai(?:/v1|/deployments/[^/]+)?$")


@dataclass(frozen=True)
class Route:
    provider: str
    root: str
    """The part of the path that the provider's `base_url` accounts for."""
    api: str | None = None
    """None if the path is that of no API which Stepmeter can price."""
    model: str | None = None
    is_streamed: bool = False
    """These two say what the path says, which the body need not repeat."""
    is_azures_own: bool = False
    """Whether the path is one of Azure's that take a key only as `api-key`."""


def routes_to(settings: Settings, url: "httpx2.URL") -> Iterator[Route]:
    """One for each provider whose address the URL is under."""
    for name, config in settings.providers.items():
        origin, root = _address(config.base_url)
        if origin != (url.scheme, url.host, url.port):
            continue
        route = None
        if url.path.startswith(f"{root}/"):
            prefix = _CLOUD_PREFIXES.get(config.api, _VERSION).match(url.path, len(root))
            route = _route(name, config, root, url.path[prefix.end() if prefix else len(root) :])
        if not (route and route.api) and (_AZURE_END.search(root) or config.is_on(name, "azure")):
            route = _azure_route(name, config, _AZURE_END.sub("", root), url.path) or route
        if route:
            yield route


def _azure_route(name: str, config: Provider, resource: str, path: str) -> Route | None:
    if not (prefix := path.startswith(resource) and _AZURE_PREFIX.match(path, len(resource))):
        return None
    route = _route(name, config, f"{resource}/openai", path[prefix.end() :])
    is_own = not prefix[0].endswith("/openai/v1")
    return Route(name, route.root, route.api, prefix["model"], route.is_streamed, is_own)


def _route(name: str, config: Provider, root: str, rest: str) -> Route:
    for api, paths in _PATHS.items():
        if APIS[api].cloud in (None, config.api) and (found := paths.match(rest)):
            groups = found.groupdict()
            return Route(name, root, api, groups.get("model"), bool(groups.get("stream")))
    return Route(name, root)


@cache
def _address(base_url: str) -> tuple[tuple[str, str, int | None], str]:
    from httpx2 import URL

    url = URL(base_url)
    return (url.scheme, url.host, url.port), url.path.rstrip("/")
