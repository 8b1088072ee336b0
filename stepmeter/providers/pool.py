"""Sends one request with one key, through the provider's SDK and over shared connections."""

import asyncio
import copy
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import anthropic
import httpx2
import openai

from stepmeter.core import wire
from stepmeter.core.errors import InvalidRequest
from stepmeter.providers.failures import Fault, refusal
from stepmeter.providers.keys import checked_key
from stepmeter.providers.lanes import Lanes, SdkClient
from stepmeter.providers.lenient import Json
from stepmeter.providers.target import Target

_CONNECT_SECONDS = 10
_TIMEOUTS = (TimeoutError, httpx2.TimeoutException, openai.APITimeoutError, anthropic.APITimeoutError)
_BREAKS = (httpx2.HTTPError, openai.APIConnectionError, anthropic.APIConnectionError, OSError)


class Pool:
    def __init__(self, **http_options: Any) -> None:
        self._lanes = Lanes(**http_options)

    async def aclose(self) -> None:
        await self._lanes.aclose()

    @asynccontextmanager
    async def open(self, target: Target, path: str, body: Json | None) -> AsyncIterator[httpx2.Response]:
        """POSTs `body`, or GETs without one. Any failure until the block ends becomes a `Fault`."""
        content = None if body is None else _encoded(body)
        response = None
        lane = await self._lanes.acquire(target.config)
        try:
            async with asyncio.timeout(target.timeout_seconds):
                response = await _send(_with_key(lane.client, target), target, path, content)
                yield response
        except (openai.APIStatusError, anthropic.APIStatusError) as error:
            raise refusal(error.status_code, error.response.headers, error.response.content) from None
        except _TIMEOUTS:
            raise Fault("", "timeout") from None
        except _BREAKS as error:
            cause = error.__cause__ or error
            raise Fault(str(cause) or type(cause).__name__, "connection") from None
        finally:
            try:
                if response is not None:
                    await response.aclose()
            finally:
                lane.release()


async def _send(client: SdkClient, target: Target, path: str, content: bytes | None) -> httpx2.Response:
    options: Any = {}
    if target.key is None:
        omit = anthropic.omit if target.config.api == "messages" else openai.omit
        options = {"headers": {"Authorization": omit}}
    # Joined here, because the SDKs parse an address twice more to join it.
    url = target.config.base_url.rstrip("/") + path
    # The raw response, because the SDKs' own parsing drops usage and hides failures under HTTP 200.
    if content is None:
        return await client.get(url, cast_to=httpx2.Response, options=options)
    sent: Any = await client.post(url, cast_to=httpx2.Response, content=content, options=options, stream=True)
    response: httpx2.Response = sent
    return response


def _with_key(keyless: SdkClient, target: Target) -> SdkClient:
    """A client for one call, so that no key outlives it. Closing it would close the shared connections."""
    # Not `with_options`, which reads the environment again.
    client = copy.copy(keyless)
    if target.key is not None:
        client.api_key = _sendable(target.key)
    client.timeout = httpx2.Timeout(target.timeout_seconds, connect=_CONNECT_SECONDS)
    if isinstance(client, openai.AsyncOpenAI) and (target.provider, target.provider_type) != (
        "openai",
        "SYSTEM",
    ):
        client.organization = client.project = None
    return client


def _sendable(key: str) -> str:
    """The HTTP library would quote a key that is no valid header value, in an error that the SDKs log."""
    try:
        return checked_key(key)
    except InvalidRequest:
        raise Fault("it was not sent, because it is empty, too long or not printable ASCII", "auth") from None


def _encoded(body: Json) -> bytes:
    return wire.dumps(body).encode()
