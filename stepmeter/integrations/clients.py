"""Puts the metered transport into HTTP clients: into one, or into all of this process.

For httpx, both replace the method by which a client picks its transport, so they also see proxies' mounts,
aiohttp and users' own transports. No HTTP library is loaded until one of them is asked for, and the clouds'
SDKs are never loaded here: each is patched when the application imports it.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial, update_wrapper
from importlib import import_module
from types import ModuleType
from typing import Any, Literal
from weakref import WeakKeyDictionary

from stepmeter.core import patches
from stepmeter.core.patches import TRANSPORT_FOR_URL, Name
from stepmeter.integrations import aws
from stepmeter.integrations.context import current_place
from stepmeter.integrations.endpoints import PAID_PATH
from stepmeter.integrations.late_imports import ImportWatcher
from stepmeter.integrations.reported import is_in_own_works_price
from stepmeter.integrations.sdk_meter import SdkMeter
from stepmeter.integrations.transports import MeteredTransport

Method = Callable[..., Any]

_patched_for: list[SdkMeter] = []
# The name of each class's replaced method. Temporal's sandbox may import a copy of a class for each run.
_replaced: WeakKeyDictionary[type, str] = WeakKeyDictionary()


def metered_client(name: Literal["Client", "AsyncClient"], meter: SdkMeter, options: dict[str, Any]) -> Any:
    httpx2 = import_module("httpx2")
    picker = _picker_of(httpx2, name).find()
    picker = _metered_picker(getattr(picker, "stepmeter_original", picker), httpx2, meter)
    meter.use()
    metered = type(f"Metered{name}", (getattr(httpx2, name),), {TRANSPORT_FOR_URL.name: picker})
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
        for client in ("Client", "AsyncClient"):
            _replace(_picker_of(library, client), partial(_metered_picker, library=library), library)
    _WATCHER.start()


def unpatch(meter: SdkMeter) -> None:
    if meter in _patched_for:
        _patched_for.remove(meter)
    if not _patched_for:
        _WATCHER.stop()
        while _replaced:
            kind, name = _replaced.popitem()
            current = getattr(kind, name)
            setattr(kind, name, getattr(current, "stepmeter_original", current))


def _replace(method: Name, wrap: Callable[[Method], Method], module: ModuleType) -> None:
    original, kind = method.find(), getattr(module, method.owner.partition(":")[2])
    if kind not in _replaced:
        _replaced[kind] = method.name
        replacement: Any = update_wrapper(wrap(original), original)
        replacement.stepmeter_original = original
        setattr(kind, method.name, replacement)


def _picker_of(library: ModuleType, client: str) -> Name:
    return replace(TRANSPORT_FOR_URL, owner=f"{library.__name__}:{client}")


def _metered_picker(original: Method, library: ModuleType, meter: SdkMeter | None = None) -> Method:
    def transport_for_url(client: Any, url: Any) -> Any:
        inner, transport = original(client, url), _transport(url.path, library, meter)
        return transport.over(inner) if transport else inner

    return transport_for_url


def _without_aiohttp(original: Method) -> Method:
    """google-genai makes its async calls with aiohttp if that is installed, and otherwise with httpx."""
    patches.check("google.genai")

    def use_aiohttp(client: Any) -> Any:
        # A client must still be set up for aiohttp, as it may outlive the patch. One that uses mutual TLS
        # has no httpx client to turn to.
        is_set_up = hasattr(client, patches.GENAI_SET_UP.name)
        return not (is_set_up and getattr(client, patches.GENAI_HTTPX_CLIENT.name)) and original(client)

    return use_aiohttp


def _transport(
    path: str, library: ModuleType | None = None, own_meter: SdkMeter | None = None
) -> MeteredTransport | None:
    """`own_meter` is that of a client from `meter.http_client()`, which needs no `meter_sdk_calls`."""
    place = current_place()
    meter = own_meter or place.meter or next(reversed(_patched_for), None)
    is_on = own_meter or (meter and meter.settings.meter_sdk_calls)
    if not (meter and is_on) or place.is_charged or not PAID_PATH.search(path) or is_in_own_works_price():
        return None
    return MeteredTransport(None, meter, place.scope, library or import_module("httpx2"))


_CLOUD_PATCHES: dict[Name, Callable[[Method], Method]] = {
    patches.BOTOCORE_SEND: partial(aws.metered_send, transport_for=_transport),
    patches.AIOBOTOCORE_SEND: partial(aws.metered_async_send, transport_for=_transport),
    patches.GENAI_USE_AIOHTTP: _without_aiohttp,
}
_WATCHER = ImportWatcher(
    {name.owner.partition(":")[0]: partial(_replace, name, wrap) for name, wrap in _CLOUD_PATCHES.items()}
)
