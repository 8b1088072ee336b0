"""Reads from Stripe's API. No error, and no line that the SDK logs, shows any part of the key."""

import asyncio
import math
import re
import time
from collections.abc import AsyncGenerator, AsyncIterator, Mapping
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote

import stripe

from stepmeter.core.errors import ConfigurationError, StepmeterError
from stepmeter.settings import Settings

_PATHS = {
    "subscription": "/v1/subscriptions",
    "invoice": "/v1/invoices",
    "checkout.session": "/v1/checkout/sessions",
    "charge": "/v1/charges",
    **{
        kind: f"/v1/{kind}s"
        for kind in ("payment_intent", "refund", "dispute", "credit_note", "invoice_payment")
    },
}
RATE_LIMIT_WAITS_SECONDS = (0.5, 1.0, 2.0, 4.0, 8.0)
_LONGEST_WAIT_SECONDS = 60
_TIMEOUT_SECONDS = 20
_MAX_PAGES = 100_000


class NotInStripe(StepmeterError):
    """Stripe has no such object for this key."""


@dataclass(frozen=True)
class Page:
    objects: list[dict[str, Any]]
    as_of: int
    """A second, by Stripe's clock, that had passed before Stripe read them. 0 if it did not say."""


class _Transport(stripe.HTTPXClient):
    async def request_async(self, *args: Any, **kwargs: Any) -> Any:
        body, status, headers = await super().request_async(*args, **kwargs)
        # Stripe's refusal quotes the ends of the key, and the SDK logs it.
        return (b'{"error": {"message": "Refused"}}' if status in (401, 403) else body), status, headers


class StripeApi:
    def __init__(self, client: stripe.StripeClient) -> None:
        self.client = client

    async def retrieve(self, kind: str, id: str) -> dict[str, Any]:
        body, _ = await self._get(f"{_PATHS[kind]}/{quote(id, safe='')}", {})
        return await self.completed(kind, body)

    async def completed(self, kind: str, payload: dict[str, Any]) -> dict[str, Any]:
        """The object with all its items or lines, of which Stripe embeds only the first few."""
        field = {"subscription": "items", "invoice": "lines"}.get(kind)
        embedded = payload.get(field) if field else None
        if not (field and isinstance(embedded, dict) and embedded.get("has_more")):
            return payload
        if kind == "subscription":
            pages = self.pages("/v1/subscription_items", subscription=payload["id"])
        else:
            pages = self.pages(f"/v1/invoices/{quote(payload['id'], safe='')}/lines")
        return {**payload, field: {"data": [each async for page in pages for each in page.objects]}}

    async def pages(self, path: str, **parameters: Any) -> AsyncGenerator[Page, None]:
        parameters.setdefault("limit", 100)
        for _ in range(_MAX_PAGES):
            body, as_of = await self._get(path, parameters)
            objects = body.get("data")
            if not isinstance(objects, list) or not all(isinstance(e, dict) and "id" in e for e in objects):
                raise _unavailable("a list without objects")
            yield Page(objects, as_of)
            if not (body.get("has_more") and objects):
                return
            parameters["starting_after"] = objects[-1]["id"]

    async def _get(self, path: str, parameters: Mapping[str, Any]) -> tuple[dict[str, Any], int]:
        # The SDK does not retry a 429, and a reconciliation that failed on one would start over.
        for wait in (*RATE_LIMIT_WAITS_SECONDS, None):
            started = time.monotonic()
            try:
                response = await self.client.raw_request_async("get", path, **parameters)
                break
            except stripe.StripeError as error:
                if error.http_status != 429 or wait is None:
                    raise _translated(error.http_status, path) from None
                with suppress(ValueError):
                    wait = max(wait, int((error.headers or {}).get("retry-after", "")))
            await asyncio.sleep(min(wait, _LONGEST_WAIT_SECONDS))
        if not isinstance(response.data, dict):
            raise _unavailable("a reply that is no object")
        as_of = 0
        with suppress(ValueError):
            replied = parsedate_to_datetime(response.headers.get("date", "")).timestamp()
            as_of = int(replied) - math.ceil(time.monotonic() - started) - 1
        return response.data, as_of


@asynccontextmanager
async def connect(settings: Settings) -> AsyncIterator[StripeApi]:
    secret = settings.secrets.stripe_api_key
    key = secret.get_secret_value().strip() if secret else ""
    if not re.fullmatch(r"[!-~]+", key):
        raise ConfigurationError(
            f"STRIPE_API_KEY {'is not a Stripe key' if key else 'is not set'}. Reconciliation, thin "
            "events and selling need one. docs/stripe.md lists what it must be allowed to read.",
            retryable=True,
        )
    stripe.enable_telemetry = False
    # In a thread, because it reads the certificate bundle.
    transport = await asyncio.to_thread(_Transport, timeout=_TIMEOUT_SECONDS)
    url = settings.stripe.base_url.rstrip("/")
    try:
        yield StripeApi(
            stripe.StripeClient(
                key,
                base_addresses={"api": url, "connect": url, "files": url, "meter_events": url},
                # Ours, not the installed SDK's: it decides the shape of requests and replies.
                stripe_version="2026-12-16.endive",
                max_network_retries=2,
                http_client=transport,
            )
        )
    finally:
        await transport.close_async()  # type: ignore[no-untyped-call]


def _translated(status: int | None, path: str) -> StepmeterError:
    if status == 404:
        return NotInStripe(f"Stripe has no {path}. Check that STRIPE_API_KEY is of the webhook's account.")
    if status in (401, 403):
        return ConfigurationError(
            f"Stripe refused STRIPE_API_KEY (HTTP {status}). Check that it is current and may read {path}.",
            retryable=True,
        )
    return _unavailable(f"HTTP {status}" if status else "no reply")


def _unavailable(reason: str) -> StepmeterError:
    return StepmeterError(f"Stripe's API could not be read ({reason}). Try again later.", retryable=True)
