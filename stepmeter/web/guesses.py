"""Slows down guesses at the operator's token.

An attempt waits for its turn before it is looked at, so the wait is the same for the right token and a wrong
one, and neither hanging up early nor asking in parallel gains anything. Only wrong guesses use up turns.
"""

import asyncio
import hashlib
import ipaddress
import logging
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, nullcontext
from typing import TypeVar

from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection

_logger = logging.getLogger(__name__)

KeyT = TypeVar("KeyT")
T = TypeVar("T")

FROM_ONE_ADDRESS = {"burst": 10, "per_second": 4}
FROM_ALL_STRANGERS = {"burst": 100, "per_second": 20}
_MAX_WAIT_SECONDS = 15
_MAX_REMEMBERED = 10_000


class _Lane:
    """Lets `burst` wrong guesses through at once, and then `per_second`."""

    def __init__(self, name: str, burst: int, per_second: int) -> None:
        self._name, self._burst, self._per_second = name, burst, per_second
        self._clear_at = self._warned_until = 0.0
        self._waiting = 0
        self._lock = asyncio.Lock()

    @asynccontextmanager
    async def turn(self) -> AsyncIterator[None]:
        if self._waiting >= _MAX_WAIT_SECONDS * self._per_second:
            message = "Too many wrong tokens are being tried. Wait, or use `stepmeter links operator`."
            raise HTTPException(429, message, {"Retry-After": str(_MAX_WAIT_SECONDS)})
        self._waiting += 1
        try:
            async with self._lock:
                now = time.monotonic()
                if (wait := self._clear_at - (self._burst - 1) / self._per_second - now) > 0:
                    if now > self._warned_until:
                        self._warned_until = now + 600
                        _logger.warning("Slowing down guesses at STEPMETER_API_TOKEN from %s.", self._name)
                    await asyncio.sleep(wait)
                yield
        finally:
            self._waiting -= 1

    def use_up(self) -> None:
        self._clear_at = max(self._clear_at, time.monotonic()) + 1 / self._per_second


class Guesses:
    def __init__(self) -> None:
        self._lanes: dict[str, _Lane] = {}
        self._strangers = _Lane("many addresses", **FROM_ALL_STRANGERS)
        self._wrong: dict[bytes, bool] = {}
        self._known_networks: dict[str, bool] = {}
        self._proven_peers: dict[object, bool] = {}

    async def judge(
        self, request: HTTPConnection, kind: str, guess: str, check: Callable[[], T | None]
    ) -> T | None:
        """The result of `check`, which is None for a wrong guess. `kind` is "token" or a signature's."""
        seen = hashlib.sha256(f"{kind} {guess}".encode(errors="replace")).digest()
        # Asking again teaches nothing, and a program with a stale token must not slow its neighbours.
        if not guess or seen in self._wrong:
            return None
        network = _network(request.client.host if request.client else "")
        # The operator's open connection passes a guesser at the same address, until its own first mistake.
        if kind == "token" and self._proven_peers.pop(request.client, False):
            result = check()
        else:
            lane = self._lanes.get(network) or _Lane(network, **FROM_ONE_ADDRESS)
            _remember(self._lanes, network, lane)
            is_known = network in self._known_networks
            async with lane.turn(), nullcontext() if is_known else self._strangers.turn():
                if (result := check()) is None:
                    lane.use_up()
                    if not is_known:
                        self._strangers.use_up()
        if result is None:
            _remember(self._wrong, seen, True)
        elif kind == "token":
            _remember(self._known_networks, network, True)
            _remember(self._proven_peers, request.client, True)
        return result


def _network(host: str) -> str:
    """One IPv6 subscriber has a whole /64."""
    try:
        address = ipaddress.IPv6Address(host)
    except ValueError:
        return host
    return str(address.ipv4_mapped or ipaddress.IPv6Network((int(address), 64), strict=False))


def _remember(memory: dict[KeyT, T], key: KeyT, value: T) -> None:
    memory.pop(key, None)
    memory[key] = value
    if len(memory) > _MAX_REMEMBERED:
        del memory[next(iter(memory))]
