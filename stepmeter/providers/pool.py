"""The connections that all keys share, and the SDK client that sends one request with one key."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http.cookiejar import CookieJar, DefaultCookiePolicy
from typing import Any

import anthropic
import httpx2
import openai

from stepmeter.errors import InvalidRequest
from stepmeter.providers.failures import Fault
from stepmeter.providers.keys import checked_key
from stepmeter.providers.lenient import Json, parsed
from stepmeter.providers.target import Target
from stepmeter.text import well_formed

_CONNECT_SECONDS = 10
_LIMITS = httpx2.Limits(max_connections=2000, max_keepalive_connections=200, keepalive_expiry=30)
_TIMEOUTS = (TimeoutError, httpx2.TimeoutException, openai.APITimeoutError, anthropic.APITimeoutError)
_BREAKS = (httpx2.HTTPError, openai.APIConnectionError, anthropic.APIConnectionError, OSError)


class Pool:
    def __init__(self, **overrides: Any) -> None:
        # Anthropic's subclass of the HTTP client adds TCP keepalive and still honours the proxy variables.
        self._http = anthropic.DefaultAsyncHttpxClient(
            # A cookie set for one customer's key must not be sent with another's.
            cookies=CookieJar(DefaultCookiePolicy(allowed_domains=[])),
            follow_redirects=False,
            limits=_LIMITS,
            **overrides,
        )

    async def aclose(self) -> None:
        await self._http.aclose()

    @asynccontextmanager
    async def open(self, target: Target, path: str, body: Json | None) -> AsyncIterator[httpx2.Response]:
        """POSTs `body`, or GETs without one. Any failure until the block ends becomes a `Fault`."""
        content = None if body is None else _encoded(body)
        response = None
        try:
            async with asyncio.timeout(target.timeout_seconds):
                response = await self._send(target, path, content)
                yield response
        except (openai.APIStatusError, anthropic.APIStatusError) as error:
            raise _refusal(error.response) from None
        except _TIMEOUTS:
            raise Fault("", "timeout") from None
        except _BREAKS as error:
            cause = error.__cause__ or error
            raise Fault(str(cause) or type(cause).__name__, "connection") from None
        finally:
            if response is not None:
                await response.aclose()

    async def _send(self, target: Target, path: str, content: bytes | None) -> httpx2.Response:
        client = self._client(target)
        options: Any = {}
        if target.key is None:
            omit = anthropic.omit if target.config.api == "messages" else openai.omit
            options = {"headers": {"Authorization": omit}}
        # The raw response, because the SDKs' own parsing drops usage and hides failures under HTTP 200.
        if content is None:
            return await client.get(path, cast_to=httpx2.Response, options=options)
        sent: Any = await client.post(
            path, cast_to=httpx2.Response, content=content, options=options, stream=True
        )
        response: httpx2.Response = sent
        return response

    def _client(self, target: Target) -> openai.AsyncOpenAI | anthropic.AsyncAnthropic:
        """A client for one call. It is never closed, because that would close the shared connections."""
        shared: dict[str, Any] = {
            # Given no key, an SDK would look for one in the environment.
            "api_key": "none" if target.key is None else _sendable(target.key),
            "base_url": target.config.base_url,
            "http_client": self._http,
            "max_retries": 0,
            "timeout": httpx2.Timeout(target.timeout_seconds, connect=_CONNECT_SECONDS),
        }
        client: openai.AsyncOpenAI | anthropic.AsyncAnthropic
        if target.config.api == "messages":
            client = anthropic.AsyncAnthropic(**shared, open_telemetry=False)
        else:
            client = openai.AsyncOpenAI(**shared)
            client.admin_api_key = None
            if (target.provider, target.provider_type) != ("openai", "SYSTEM"):
                client.organization = client.project = None
        # These come from *_CUSTOM_HEADERS and can replace the key. Reading the attribute first means that
        # an SDK which renames it fails here, rather than sending them.
        if client._custom_headers:
            client._custom_headers = {}
        # Left unset, each new client would go to a thread to work out a telemetry header.
        client._platform = "Unknown"
        return client


def _sendable(key: str) -> str:
    """The HTTP library would quote a key that is no valid header value, in an error that the SDKs log."""
    try:
        return checked_key(key)
    except InvalidRequest:
        raise Fault("it was not sent, because it is empty, too long or not printable ASCII", "auth") from None


def _encoded(body: Json) -> bytes:
    try:
        return well_formed(
            json.dumps(body, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        ).encode()
    except (TypeError, ValueError):
        raise InvalidRequest("Schemas and tool arguments must hold only JSON values, without NaN.") from None


def _refusal(response: httpx2.Response) -> Fault:
    status = response.status_code
    if status < 400:
        return Fault("it redirects, and a key is never sent on to another address", "not_found", status)
    return Fault(parsed(response.content) or response.text, status=status, headers=response.headers)
