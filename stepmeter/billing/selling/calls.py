"""Calls to Stripe whose caller must tell a refusal, which is final, from a failure that left doubt."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Any
from urllib.parse import quote

from stepmeter.core.errors import ConfigurationError, InvalidRequest, StepmeterError
from stepmeter.core.text import digest, quoted, shorten
from stepmeter.settings import Settings

if TYPE_CHECKING:
    from stripe import StripeClient

Json = dict[str, Any]


class StripeRefused(InvalidRequest):
    """Stripe understood the call and did not do it."""


class Stripe:
    def __init__(self, client: "StripeClient", retries: int) -> None:
        self._client, self._retries = client, retries

    async def find(self, kinds: str, id: str) -> Json | None:
        try:
            return await self._call("get", f"{kinds}/{quote(id, safe='')}", {})
        except StripeRefused:
            return None

    async def get(self, kinds: str, id: str) -> Json:
        """An object that must exist. If it does not, the key is at fault, and may be put right."""
        if found := await self.find(kinds, id):
            return found
        raise ConfigurationError(
            f"Stripe has no {quoted(id)}. Check that STRIPE_API_KEY is of the right account and mode.",
            retryable=True,
        )

    async def newest(self, route: str, **filters: Any) -> list[Json]:
        """The newest 100, newest first."""
        objects: list[Json] = (await self._call("get", route, filters | {"limit": 100}))["data"]
        return objects

    async def post(self, route: str, parameters: Json, *, once: str | None = None) -> Json:
        """With `once`, the same call under that name has no second effect while Stripe keeps its key."""
        given = {name: value for name, value in parameters.items() if value is not None}
        key = once and f"stepmeter-{digest(once, route, given)}"
        return await self._call("post", route, given, key)

    async def _call(self, method: str, route: str, given: Json, key: str | None = None) -> Json:
        import stripe

        options: Json = {"max_network_retries": self._retries} | ({"idempotency_key": key} if key else {})
        try:
            reply = (await self._client.raw_request_async(method, f"/v1/{route}", **given, **options)).data
        except stripe.StripeError as error:
            # Stripe would repeat an old failure for a day. The caller has looked at the object since.
            is_old = (error.headers or {}).get("idempotent-replayed") == "true"
            if key and is_old and error.http_status != 402:
                return await self._call(method, route, given)
            raise _translated(error.http_status, error.user_message, route) from None
        if not isinstance(reply, dict) or not ("id" in reply or "data" in reply):
            raise _translated(None, None, route)
        return reply


def _translated(status: int | None, message: str | None, route: str) -> StepmeterError:
    if status in (400, 402, 404):
        return StripeRefused(f"Stripe refused: {shorten(message or 'it gave no reason.', 500)}")
    if status in (401, 403):
        return ConfigurationError(
            f"Stripe refused STRIPE_API_KEY (HTTP {status}). Check that it is current and may use {route}.",
            retryable=True,
        )
    reason = f"HTTP {status}" if status else "no reply"
    return StepmeterError(f"Stripe's API did not answer ({reason}). Try again later.", retryable=True)


@asynccontextmanager
async def connect(settings: Settings, *, retries: int = 2) -> AsyncIterator[Stripe]:
    from stepmeter.billing import api

    if settings.secrets.stripe_api_key is None:
        raise ConfigurationError("STRIPE_API_KEY is not set, and selling needs it.", retryable=True)
    async with api.connect(settings) as reader:
        yield Stripe(reader.client, retries)
