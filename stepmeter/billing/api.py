"""Calls to Stripe's API. No error, and no line that the SDK logs, shows any part of the key."""

import asyncio
import math
import re
import time
from collections.abc import AsyncGenerator, AsyncIterator
from contextlib import aclosing, asynccontextmanager, suppress
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from stepmeter.core.errors import ConfigurationError, InvalidRequest, StepmeterError
from stepmeter.core.text import digest, quoted, shorten
from stepmeter.settings import Settings

if TYPE_CHECKING:
    from stripe import StripeClient

Json = dict[str, Any]

RATE_LIMIT_WAITS_SECONDS = (0.5, 1.0, 2.0, 4.0, 8.0)
_LONGEST_WAIT_SECONDS = 60
_TIMEOUT_SECONDS = 20
_MAX_PAGES = 100_000


class StripeRefused(InvalidRequest):
    """Stripe understood the call and did not do it. After any other error, the call may have taken effect."""


class StripeApi:
    """A connection to Stripe. A `route` is a path under /v1, and `kinds` is one such as "invoices"."""

    def __init__(self, client: "StripeClient", settings: Settings, waits: tuple[float, ...]) -> None:
        self._client, self._settings, self._waits = client, settings, waits

    async def find(self, kinds: str, id: str) -> Json | None:
        """Fetches an object, or returns None if Stripe has none with that id."""
        try:
            return (await self._call("get", f"{kinds}/{quote(id, safe='')}", {}))[0]
        except StripeRefused:
            return None

    async def get(self, kinds: str, id: str, *, retryable: bool = True) -> Json:
        """Fetches an object that must exist. If it does not, the API key is probably another account's."""
        if found := await self.find(kinds, id):
            return found
        raise ConfigurationError(
            f"Stripe has no {quoted(id)}. Check that STRIPE_API_KEY is of the right account and mode.",
            retryable=retryable,
        )

    async def read(self, route: str, **parameters: Any) -> Json:
        """Fetches a route as it is. It raises `StripeRefused` if Stripe has nothing there."""
        return (await self._call("get", route, parameters))[0]

    async def completed(self, kind: str, payload: Json) -> Json:
        """Returns the object with all its items or lines, of which Stripe embeds only the first few."""
        field = {"subscription": "items", "invoice": "lines"}.get(kind)
        embedded = payload.get(field) if field else None
        if not (field and isinstance(embedded, dict) and embedded.get("has_more")):
            return payload
        if kind == "subscription":
            pages = self.pages("subscription_items", subscription=payload["id"])
        else:
            pages = self.pages(f"invoices/{quote(payload['id'], safe='')}/lines")
        return {**payload, field: {"data": [each async for page, _ in pages for each in page]}}

    async def newest(self, route: str, **filters: Any) -> list[Json]:
        """Returns the newest 100 objects of a list, newest first."""
        async with aclosing(self.pages(route, **filters)) as pages:
            return (await anext(pages))[0]

    async def pages(self, route: str, **filters: Any) -> AsyncGenerator[tuple[list[Json], int], None]:
        """Yields each page of a list, with a time by Stripe's clock after which the page was read.

        The time is 0 if the reply has no date. It tells which events a page already reflects.
        """
        filters.setdefault("limit", 100)
        for _ in range(_MAX_PAGES):
            started, as_of = time.monotonic(), 0
            reply, date = await self._call("get", route, filters)
            objects = reply.get("data")
            if not isinstance(objects, list) or not all(isinstance(e, dict) and "id" in e for e in objects):
                raise _unavailable("a list without objects")
            with suppress(ValueError):
                replied = parsedate_to_datetime(date).timestamp()
                as_of = int(replied) - math.ceil(time.monotonic() - started) - 1
            yield objects, as_of
            if not (reply.get("has_more") and objects):
                return
            filters["starting_after"] = objects[-1]["id"]

    async def post(self, route: str, parameters: Json, *, once: str | None = None) -> Json:
        """Writes to Stripe, leaving out the parameters that are None.

        `once` makes an idempotency key: the same call with the same `once` has no second effect for about a
        day.
        """
        if is_other_mode(self._settings, key_mode(self._settings)):
            # Real payments would be ignored, or test cards would buy real credits.
            raise ConfigurationError(
                "STRIPE_API_KEY is not of the mode that stripe.live_mode names. Change either.",
                retryable=True,
            )
        given = {name: value for name, value in parameters.items() if value is not None}
        key = once and f"stepmeter-{digest(once, route, given)}"
        return (await self._call("post", route, given, key))[0]

    async def delete(self, kinds: str, id: str) -> None:
        await self._call("delete", f"{kinds}/{quote(id, safe='')}", {})

    async def _call(
        self, method: str, route: str, given: Json, key: str | None = None, waited: int = 0
    ) -> tuple[Json, str]:
        """Makes one call, waiting out rate limits, and returns the reply with its Date header."""
        import stripe

        if given.get("customer", "").startswith("acct_"):  # A customer by its id in Accounts v2.
            given = {"customer_account" if name == "customer" else name: given[name] for name in given}
        options = {"idempotency_key": key} if key else {}
        try:
            reply = await self._client.raw_request_async(method, f"/v1/{route}", **given, **options)
        except stripe.StripeError as error:
            status, headers = error.http_status, error.headers or {}
            # Stripe would repeat an old failure for a day. The caller has looked at the object since.
            if key and headers.get("idempotent-replayed") == "true" and status != 402:
                return await self._call(method, route, given)
            if status != 429 or waited == len(self._waits):
                raise _translated(status, error.user_message, route) from None
            # The SDK does not retry a 429, and a reconciliation that failed on one would start over.
            wait = self._waits[waited]
            with suppress(ValueError):
                wait = max(wait, int(headers.get("retry-after", "")))
        else:
            if isinstance(reply.data, dict) and reply.data.keys() & {"id", "data", "object"}:
                return reply.data, reply.headers.get("date", "")
            raise _unavailable("a reply that is no object")
        await asyncio.sleep(min(wait, _LONGEST_WAIT_SECONDS))
        return await self._call(method, route, given, key, waited + 1)


@asynccontextmanager
async def connect(settings: Settings, *, retries: bool = True) -> AsyncIterator[StripeApi]:
    import stripe

    class Transport(stripe.HTTPXClient):
        async def request_async(self, *args: Any, **kwargs: Any) -> Any:
            body, status, headers = await super().request_async(*args, **kwargs)
            # Stripe's refusal quotes the ends of the key, and the SDK logs it.
            return (b'{"error": {"message": "Refused"}}' if status in (401, 403) else body), status, headers

    secret = settings.secrets.stripe_api_key
    key = secret.get_secret_value().strip() if secret else ""
    if not re.fullmatch(r"[!-~]+", key):
        raise ConfigurationError(
            f"STRIPE_API_KEY {'is not a Stripe key' if key else 'is not set'}. Reconciliation, thin "
            "events and selling need one. docs/how-to/stripe.md lists what it must be allowed to read.",
            retryable=True,
        )
    # In a thread, because it reads the certificate bundle.
    transport = await asyncio.to_thread(Transport, timeout=_TIMEOUT_SECONDS)
    url = settings.stripe.base_url.rstrip("/")
    try:
        client = stripe.StripeClient(
            key,
            base_addresses={"api": url, "connect": url, "files": url, "meter_events": url},
            # Ours, not the installed SDK's: it decides the shape of requests and replies.
            stripe_version="2026-12-16.endive",
            max_network_retries=2 if retries else 0,
            http_client=transport,
        )
        yield StripeApi(client, settings, RATE_LIMIT_WAITS_SECONDS if retries else ())
    finally:
        await transport.close_async()  # type: ignore[no-untyped-call]


def is_other_mode(settings: Settings, live_mode: object) -> bool:
    """Says whether a `livemode` value is test mode while we are live, or the reverse."""
    ours = key_mode(settings) if settings.stripe.live_mode is None else settings.stripe.live_mode
    return ours is not None and live_mode is (not ours)


def key_mode(settings: Settings) -> bool | None:
    """Returns True for a live API key, False for a test key, and None if the key does not say."""
    key = settings.secrets.stripe_api_key
    mode = key.get_secret_value().partition("_")[2].partition("_")[0] if key else ""
    return {"live": True, "test": False}.get(mode)


def _translated(status: int | None, message: str | None, route: str) -> StepmeterError:
    if status in (400, 402, 404):
        return StripeRefused(f"Stripe refused: {shorten(message or 'it gave no reason.', 500)}")
    if status in (401, 403):
        return ConfigurationError(
            f"Stripe refused STRIPE_API_KEY (HTTP {status}). Check that it is current and may use {route}.",
            retryable=True,
        )
    return _unavailable(f"HTTP {status}" if status else "no reply")


def _unavailable(reason: str) -> StepmeterError:
    return StepmeterError(f"Stripe's API did not answer ({reason}). Try again later.", retryable=True)
