"""Puts the metered transport into HTTP clients: into one, or into all of this process.

Both go through `_transport_for_url`, which also sees proxies' mounts, aiohttp and users' own transports.
"""

from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import httpx2

from stepmeter.integrations.endpoints import PAID_PATH
from stepmeter.integrations.scope import Scope, current_scope
from stepmeter.integrations.transports import MeteredTransport

if TYPE_CHECKING:
    from stepmeter.integrations.sdk_meter import SdkMeter

ClientT = TypeVar("ClientT", httpx2.Client, httpx2.AsyncClient)

_SDK_LIMITS = httpx2.Limits(max_connections=1000, max_keepalive_connections=100)

_patched_for: list["SdkMeter"] = []
_originals: dict[Any, Callable[..., Any]] = {}


def metered_client(kind: type[ClientT], meter: "SdkMeter", options: dict[str, Any]) -> ClientT:
    kind._transport_for_url  # noqa: B018 - a version that renames it must fail here, not go unmetered.

    def transport_for_url(client: Any, url: httpx2.URL) -> Any:
        inner = _originals.get(kind, kind._transport_for_url)(client, url)
        return _metered(inner, url, meter, httpx2)

    metered = type(f"Metered{kind.__name__}", (kind,), {"_transport_for_url": transport_for_url})
    client: ClientT = metered(**{"limits": _SDK_LIMITS, **options})
    return client


def patch(meter: "SdkMeter") -> None:
    """Outside activities, the latest meter takes the calls."""
    _patched_for.append(meter)
    libraries: list[ModuleType] = [httpx2]
    with suppress(ImportError):
        libraries.append(import_module("httpx"))
    for library in libraries:
        for kind in (library.Client, library.AsyncClient):
            if kind not in _originals:
                _originals[kind] = kind._transport_for_url
                kind._transport_for_url = _patched(_originals[kind], library)


def unpatch(meter: "SdkMeter") -> None:
    if meter in _patched_for:
        _patched_for.remove(meter)
    while _originals and not _patched_for:
        kind, original = _originals.popitem()
        kind._transport_for_url = original


def _patched(original: Callable[..., Any], library: ModuleType) -> Callable[..., Any]:
    def transport_for_url(client: Any, url: httpx2.URL) -> Any:
        inner, scope = original(client, url), current_scope.get()
        meter = scope.meter if isinstance(scope, Scope) else next(reversed(_patched_for), None)
        return _metered(inner, url, meter, library) if meter and meter.settings.meter_sdk_calls else inner

    return transport_for_url


def _metered(inner: Any, url: httpx2.URL, meter: "SdkMeter", library: ModuleType) -> Any:
    if current_scope.get() == "charged" or not PAID_PATH.search(url.path):
        return inner
    return MeteredTransport(inner, meter, library)
