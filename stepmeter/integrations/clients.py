"""Puts the metered transport into HTTP clients: into one, or into all of this process.

Both replace the method by which a client picks its transport, so they also see proxies' mounts, aiohttp and
users' own transports. No HTTP library is loaded until one of them is asked for.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from types import ModuleType
from typing import Any, Literal

from stepmeter.core.patches import TRANSPORT_FOR_URL
from stepmeter.integrations.context import current_place
from stepmeter.integrations.endpoints import PAID_PATH
from stepmeter.integrations.sdk_meter import SdkMeter
from stepmeter.integrations.transports import MeteredTransport

_patched_for: list[SdkMeter] = []
_originals: dict[Any, Callable[..., Any]] = {}


def metered_client(name: Literal["Client", "AsyncClient"], meter: SdkMeter, options: dict[str, Any]) -> Any:
    httpx2 = import_module("httpx2")
    kind = getattr(httpx2, name)
    original = _originals.get(kind) or _picker_of(httpx2, name)
    meter.use()

    def transport_for_url(client: Any, url: Any) -> Any:
        return _metered(original(client, url), url.path, meter, httpx2)

    metered = type(f"Metered{name}", (kind,), {TRANSPORT_FOR_URL.name: transport_for_url})
    as_the_sdks = httpx2.Limits(max_connections=1000, max_keepalive_connections=100)
    return metered(**{"limits": as_the_sdks, **options})


def patch(meter: SdkMeter) -> None:
    """Outside activities, the latest meter takes the calls."""
    meter.use()
    _patched_for.append(meter)
    libraries = [import_module("httpx2")]
    with suppress(ImportError):
        libraries.append(import_module("httpx"))
    for library in libraries:
        for kind in (library.Client, library.AsyncClient):
            if kind not in _originals:
                _originals[kind] = _picker_of(library, kind.__name__)
                setattr(kind, TRANSPORT_FOR_URL.name, _patched(_originals[kind], library))


def unpatch(meter: SdkMeter) -> None:
    if meter in _patched_for:
        _patched_for.remove(meter)
    while _originals and not _patched_for:
        kind, original = _originals.popitem()
        setattr(kind, TRANSPORT_FOR_URL.name, original)


def _picker_of(library: ModuleType, client: str) -> Any:
    return replace(TRANSPORT_FOR_URL, owner=f"{library.__name__}:{client}").find()


def _patched(original: Callable[..., Any], library: ModuleType) -> Callable[..., Any]:
    def transport_for_url(client: Any, url: Any) -> Any:
        inner = original(client, url)
        meter = current_place().meter or next(reversed(_patched_for), None)
        if meter is None or not meter.settings.meter_sdk_calls:
            return inner
        return _metered(inner, url.path, meter, library)

    return transport_for_url


def _metered(inner: Any, path: str, meter: SdkMeter, library: ModuleType) -> Any:
    place = current_place()
    if place.is_charged or not PAID_PATH.search(path):
        return inner
    return MeteredTransport(inner, meter, place.scope, library)
