"""Keeps connections to providers open, in small groups that every key shares."""

import time
from collections import defaultdict
from functools import cache
from typing import Any

import anthropic
import httpx2
import openai

from stepmeter.settings.providers import Provider

CONNECTIONS_PER_LANE = 16
"""The HTTP library walks all of a pool's connections twice for each call, so one large pool is slow."""
MAX_LANES_PER_HOST = 128
IDLE_SECONDS = 30

SdkClient = openai.AsyncOpenAI | anthropic.AsyncAnthropic

# Loading the certificates is nearly all that an HTTP client costs to build.
_ssl_context = cache(httpx2.create_ssl_context)


class _NoCookies(httpx2.Cookies):
    """A cookie set for one customer's key must not be sent with another's."""

    def extract_cookies(self, response: httpx2.Response) -> None:
        pass


class Lane:
    """A few connections to one host, and an SDK client for them that holds no key."""

    def __init__(self, config: Provider, http_options: dict[str, Any]) -> None:
        # Anthropic's subclass of the HTTP client adds TCP keepalive and still honours the proxy variables.
        self._http = anthropic.DefaultAsyncHttpxClient(
            follow_redirects=False,
            limits=httpx2.Limits(
                max_connections=CONNECTIONS_PER_LANE,
                max_keepalive_connections=CONNECTIONS_PER_LANE,
                keepalive_expiry=IDLE_SECONDS,
            ),
            **http_options,
        )
        # The public setter would copy this into an ordinary jar.
        self._http._cookies = _NoCookies()
        if not isinstance(self._http.cookies, _NoCookies):
            raise RuntimeError("This version of httpx2 would share cookies between keys. Upgrade Stepmeter.")
        self.client = _keyless_client(config, self._http)
        self.calls = 0
        self.last_used = time.monotonic()

    def release(self) -> None:
        self.calls -= 1
        self.last_used = time.monotonic()

    async def aclose(self) -> None:
        await self._http.aclose()


class Lanes:
    def __init__(self, **http_options: Any) -> None:
        self._http_options = {"verify": _ssl_context(), **http_options}
        self._by_host: defaultdict[tuple[str, str], list[Lane]] = defaultdict(list)

    async def acquire(self, config: Provider) -> Lane:
        """The first lane with room, so that the later ones fall idle after a burst and can be closed."""
        lanes = self._by_host[config.api, config.base_url]
        while (
            len(lanes) > 1 and not lanes[-1].calls and time.monotonic() - lanes[-1].last_used > IDLE_SECONDS
        ):
            await lanes.pop().aclose()
        lane = next((lane for lane in lanes if lane.calls < CONNECTIONS_PER_LANE), None)
        if lane is None:
            if len(lanes) < MAX_LANES_PER_HOST:
                lanes.append(Lane(config, self._http_options))
            lane = min(lanes, key=lambda lane: lane.calls)
        lane.calls += 1
        return lane

    async def aclose(self) -> None:
        while self._by_host:
            for lane in self._by_host.popitem()[1]:
                await lane.aclose()


def _keyless_client(config: Provider, http: httpx2.AsyncClient) -> SdkClient:
    # Given no key at all, an SDK would look for one in the environment.
    shared: dict[str, Any] = {
        "api_key": "none",
        "base_url": config.base_url,
        "http_client": http,
        "max_retries": 0,
    }
    client: SdkClient
    if config.api == "messages":
        client = anthropic.AsyncAnthropic(**shared, open_telemetry=False)
    else:
        client = openai.AsyncOpenAI(**shared)
        client.admin_api_key = None
    # These come from *_CUSTOM_HEADERS and can replace the key. Reading the attribute first means that
    # an SDK which renames it fails here, rather than sending them.
    if client._custom_headers:
        client._custom_headers = {}
    # Left unset, each copy of the client would go to a thread to work out a telemetry header.
    client._platform = "Unknown"
    return client
