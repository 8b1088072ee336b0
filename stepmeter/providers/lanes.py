"""Keeps connections to providers open, in small groups that every key shares."""

import time
from collections import defaultdict
from functools import cache
from http.cookiejar import CookieJar, DefaultCookiePolicy
from typing import Any

import anthropic
import httpx2

from stepmeter.providers.clients import sdk_client
from stepmeter.providers.target import Target

CONNECTIONS_PER_LANE = 16
"""The HTTP library walks all of a pool's connections twice for each call, so one large pool is slow."""
MAX_LANES_PER_HOST = 128
IDLE_SECONDS = 30

# Loading the certificates is nearly all that an HTTP client costs to build.
_ssl_context = cache(httpx2.create_ssl_context)


class Lane:
    """A few connections to one host, and an SDK client for them that holds no key."""

    def __init__(self, target: Target, http_options: dict[str, Any]) -> None:
        # Anthropic's subclass of the HTTP client adds TCP keepalive and still honours the proxy variables.
        self._http = anthropic.DefaultAsyncHttpxClient(
            follow_redirects=False,
            # A cookie set for one customer's key must not be sent with another's.
            cookies=CookieJar(DefaultCookiePolicy(allowed_domains=[])),
            limits=httpx2.Limits(
                max_connections=CONNECTIONS_PER_LANE,
                max_keepalive_connections=CONNECTIONS_PER_LANE,
                keepalive_expiry=IDLE_SECONDS,
            ),
            **http_options,
        )
        # The jar would refuse them anyway, but parsing them first is a tenth of a call's CPU.
        self._http.cookies.extract_cookies = lambda response: None  # type: ignore[method-assign]
        self.client = sdk_client(target, self._http)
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
        self._by_host: defaultdict[tuple[str, str, str | None], list[Lane]] = defaultdict(list)

    async def acquire(self, target: Target) -> Lane:
        """The first lane with room, so that the later ones fall idle after a burst and can be closed."""
        lanes = self._by_host[target.config.api, target.config.base_url, target.cloud_identity]
        while (
            len(lanes) > 1 and not lanes[-1].calls and time.monotonic() - lanes[-1].last_used > IDLE_SECONDS
        ):
            await lanes.pop().aclose()
        lane = next((lane for lane in lanes if lane.calls < CONNECTIONS_PER_LANE), None)
        if lane is None:
            if len(lanes) < MAX_LANES_PER_HOST:
                lanes.append(Lane(target, self._http_options))
            lane = min(lanes, key=lambda lane: lane.calls)
        lane.calls += 1
        return lane

    async def aclose(self) -> None:
        while self._by_host:
            for lane in self._by_host.popitem()[1]:
                await lane.aclose()
