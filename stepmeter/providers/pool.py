"""Sends one request with one key, through the provider's SDK and over shared connections."""

import asyncio
import json
import logging
import time
from collections import defaultdict
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from contextvars import ContextVar
from functools import cache
from http.cookiejar import CookieJar, DefaultCookiePolicy
from typing import Any, cast
from urllib.parse import parse_qsl, quote, quote_plus, urlsplit

import anthropic
import httpx2
import openai

from stepmeter.core import patches, wire
from stepmeter.core.errors import ConfigurationError, InvalidRequest, StepmeterError
from stepmeter.core.text import quoted
from stepmeter.providers.clients import SdkClient, is_claude_on_vertex, root_url, sdk_client
from stepmeter.providers.failures import Fault, refusal
from stepmeter.providers.keys import checked_key
from stepmeter.providers.lenient import Json
from stepmeter.providers.target import Target

CONNECTIONS_PER_LANE = 16
"""The HTTP library walks all of a pool's connections twice for each call, so one large pool is slow."""
MAX_LANES_PER_HOST = 128
IDLE_SECONDS = 30

_CONNECT_SECONDS = 10
_TIMEOUTS = (TimeoutError, httpx2.TimeoutException, openai.APITimeoutError, anthropic.APITimeoutError)
_BREAKS = (httpx2.HTTPError, openai.APIConnectionError, anthropic.APIConnectionError, OSError)
# With a customer's key these would be refused, or put the call on the platform's account.
_ACCOUNT_HEADERS = ("openai-organization", "openai-project", "anthropic-workspace-id", "x-goog-user-project")
_PASSING_FAILURES = (
    "TransportError",
    "ServiceRequestError",
    "ServiceResponseError",
    "EndpointConnectionError",
)

# Loading the certificates is nearly all that an HTTP client costs to build.
ssl_context = cache(httpx2.create_ssl_context)
_secrets_in_flight: ContextVar[tuple[str, ...]] = ContextVar("stepmeter_secrets_in_flight", default=())


def _hide_secrets(record: logging.LogRecord) -> bool:
    """The libraries log every address, and headers that they do not know to be secret."""
    secrets = _secrets_in_flight.get()
    if secrets and record.exc_info:
        # An HTTP error quotes its address.
        trace = logging.Formatter().formatException(record.exc_info)
        record.msg, record.args, record.exc_info = f"{record.getMessage()}\n{trace}", (), None
    for secret in secrets:
        for form in (secret, quote(secret, safe=""), quote_plus(secret)):
            record.msg, record.args = record.getMessage().replace(form, "[redacted]"), ()
    return True


patches.check("openai")
patches.check("anthropic")
for _log in (logging.getLogger("httpx2"), patches.OPENAI_LOG.find(), patches.ANTHROPIC_LOG.find()):
    _log.addFilter(_hide_secrets)


class _Lane:
    """A few connections to one host, and an SDK client for them that holds no key."""

    def __init__(self, target: Target) -> None:
        # Anthropic's subclass of the HTTP client adds TCP keepalive and still honours the proxy variables.
        self.http = anthropic.DefaultAsyncHttpxClient(
            follow_redirects=False,
            # A cookie set for one customer's key must not be sent with another's.
            cookies=CookieJar(DefaultCookiePolicy(allowed_domains=[])),
            limits=httpx2.Limits(
                max_connections=CONNECTIONS_PER_LANE,
                max_keepalive_connections=CONNECTIONS_PER_LANE,
                keepalive_expiry=IDLE_SECONDS,
            ),
            verify=ssl_context(),
        )
        self.client = sdk_client(target, self.http)
        self.calls = 0
        self.last_used = time.monotonic()


class Pool:
    """Keeps connections open, in small groups that every key shares. Belongs to one event loop."""

    def __init__(self) -> None:
        self._by_host: defaultdict[tuple[str, str, str | None], list[_Lane]] = defaultdict(list)

    async def _acquire(self, target: Target) -> _Lane:
        """The first lane with room, so that the later ones fall idle after a burst and can be closed."""
        lanes = self._by_host[target.config.api, target.config.base_url, target.cloud_identity]
        while (
            len(lanes) > 1 and not lanes[-1].calls and time.monotonic() - lanes[-1].last_used > IDLE_SECONDS
        ):
            await lanes.pop().http.aclose()
        lane = next((lane for lane in lanes if lane.calls < CONNECTIONS_PER_LANE), None)
        if lane is None:
            if len(lanes) < MAX_LANES_PER_HOST:
                lanes.append(_Lane(target))
            lane = min(lanes, key=lambda lane: lane.calls)
        lane.calls += 1
        return lane

    async def aclose(self) -> None:
        while self._by_host:
            for lane in self._by_host.popitem()[1]:
                await lane.http.aclose()

    @asynccontextmanager
    async def open(self, target: Target, path: str, body: Json | None) -> AsyncIterator[httpx2.Response]:
        """POSTs `body`, or GETs without one. Any failure until the block ends becomes a `Fault`."""
        response = lane = None
        try:
            async with asyncio.timeout(target.timeout_seconds):
                lane = await self._acquire(target)
                response = await _send(lane.client, target, path, body)
                yield response
        except (openai.APIStatusError, anthropic.APIStatusError) as error:
            raise refusal(error.status_code, error.response.headers, error.response.content) from None
        except _TIMEOUTS:
            raise Fault("", "timeout") from None
        except _BREAKS as error:
            cause = error.__cause__ or error
            # A cloud library's words may quote a secret.
            said = "" if target.cloud_identity else str(cause)
            raise Fault(said or type(cause).__name__, "connection") from None
        except Exception as error:
            if response is not None or not target.cloud_identity or isinstance(error, StepmeterError):
                raise
            raise _no_credential(error) from None
        finally:
            try:
                if response is not None:
                    await response.aclose()
            finally:
                if lane:
                    lane.calls, lane.last_used = lane.calls - 1, time.monotonic()


async def _send(client: SdkClient, target: Target, path: str, body: Json | None) -> httpx2.Response:
    # The raw response, because the SDKs' own parsing drops usage and hides failures under HTTP 200.
    raw: dict[str, Any] = {"cast_to": httpx2.Response, "options": _options(target)}
    # Joined here, because the SDKs parse an address twice more to join it.
    url = root_url(target) + path
    secrets = (target.key and target.key.strip(), *target.config.secrets.values())
    is_usual = len(secrets) == 1 and target.config.auth_header == "authorization"
    hidden = _secrets_in_flight.set(() if is_usual else tuple(filter(None, secrets)))
    sent: Any
    try:
        if body is None:
            sent = await client.get(url, **raw)
        elif is_claude_on_vertex(target):
            # This client moves the model from the body to the path.
            sent = await client.post(path, body=json.loads(wire.dumps(body)), stream=True, **raw)
        else:
            sent = await client.post(url, content=wire.dumps(body).encode(), stream=True, **raw)
    finally:
        _secrets_in_flight.reset(hidden)
    return cast(httpx2.Response, sent)


def _options(target: Target) -> Any:
    """The key goes with the request, so that no client holds one."""
    config, is_platforms = target.config, target.provider_type == "SYSTEM"
    omit = anthropic.omit if config.api == "messages" else openai.omit
    headers: dict[str, object] = {}
    if config.api != "messages" and not (is_platforms and target.provider == "openai"):
        headers = {"OpenAI-Organization": omit, "OpenAI-Project": omit}
    headers |= {
        name: value for name, value in config.headers.items() if is_platforms or name not in _ACCOUNT_HEADERS
    }
    query = dict(parse_qsl(urlsplit(config.base_url).query, keep_blank_values=True)) | config.query
    if is_platforms:
        headers |= {name: _secret(target, variable) for name, variable in config.headers_env.items()}
        query |= {name: _secret(target, variable) for name, variable in config.query_env.items()}
    if not target.cloud_identity:
        headers["Authorization"] = headers.pop("authorization", omit)
    if target.key is not None and config.auth_header == "authorization":
        headers["Authorization"] = f"Bearer {_sendable(target.key)}"
    elif target.key is not None:
        headers[config.auth_header] = _sendable(target.key)
    timeout = httpx2.Timeout(target.timeout_seconds, connect=_CONNECT_SECONDS)
    return {"headers": headers, "params": query, "timeout": timeout}


def _secret(target: Target, variable: str) -> str:
    secret = target.config.secrets.get(variable, "")
    if not (secret and secret.isascii() and secret.isprintable()):
        raise ConfigurationError(
            f"Provider {quoted(target.provider)} needs {variable}. Set it on the workers, in printable ASCII."
        )
    return secret


def _sendable(key: str) -> str:
    """The HTTP library would quote a key that is no valid header value, in an error that the SDKs log."""
    try:
        return checked_key(key)
    except InvalidRequest:
        raise Fault("it was not sent, because it is empty, too long or not printable ASCII", "auth") from None


def _no_credential(error: BaseException) -> Fault:
    """Names only the error's types, as a cloud library's words may quote a secret."""
    names = [type(error).__name__]
    while len(names) < 5 and (earlier := error.__cause__ or error.__context__):
        error = earlier
        names.append(type(error).__name__)
    is_passing = any(name in _PASSING_FAILURES for name in names)
    return Fault(
        f"the worker could not get its credential ({', '.join(names)})",
        "connection" if is_passing else "auth",
    )
