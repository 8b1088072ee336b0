"""Decides what kind of failure a call met, whether to retry it, and what to tell the user."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from typing import Any

from stepmeter.core.errors import ProviderError, ProviderErrorKind
from stepmeter.core.requests import Usage
from stepmeter.core.text import quoted, shorten
from stepmeter.providers.keys import scrubbed
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, parsed
from stepmeter.providers.target import Target

MAX_RETRY_AFTER = timedelta(seconds=120)

_RETRYABLE = {"connection", "rate_limit", "server", "timeout"}
_KINDS: dict[int, ProviderErrorKind] = {
    401: "auth",
    402: "out_of_money",
    403: "auth",
    404: "not_found",
    408: "timeout",
    409: "server",
    429: "rate_limit",
    504: "timeout",
}
# For an error under HTTP 200, the status that its type or code would have come with.
_IMPLIED_STATUSES = (
    (re.compile("authentication|invalid_api_key|permission"), 401),
    (re.compile("rate_limit|too_many_requests"), 429),
    (re.compile("not_found_error|model_not_found"), 404),
    (re.compile("timeout"), 504),
    (re.compile("invalid|policy|image|mismatch|too_large|context_length"), 400),
)
_NO_MONEY_CODE = re.compile("insufficient_quota|credit_balance_exhausted|spend_limit_reached|billing_")
_NO_MONEY = re.compile("credit balance is too low", re.IGNORECASE)
_BAD_KEY = re.compile("(incorrect|invalid|valid) api[ _]key|api key (not valid|expired)", re.IGNORECASE)
_TOO_LONG = re.compile(
    "context_length|prompt is too long|maximum (context|prompt) length|context (window|limit|size)"
    "|input token count.*exceeds",
    re.IGNORECASE,
)
_WHAT_HAPPENED: dict[ProviderErrorKind, str] = {
    "auth": "rejected {key}",
    "bad_request": "refused the request",
    "connection": "could not be reached, or dropped the connection",
    "context_length": "found the input too long for {model}",
    "not_found": "does not know the model {model}, or the address",
    "out_of_money": "says that the account behind {key} is out of money",
    "rate_limit": "is rate-limiting {key}",
    "server": "failed to answer",
    "timeout": "did not answer in time",
}
_REMEDIES: dict[ProviderErrorKind, str] = {
    "auth": "Set {variable} on the workers to a key that may use this model.",
    "bad_request": "Correct the step's arguments or provider options.",
    "connection": "Try again; if it lasts, check the network and the provider's base_url.",
    "context_length": "Shorten the input, or use a model with a larger context window.",
    "not_found": "Check the model's name, the key's access to it, and the provider's base_url.",
    "out_of_money": "The operator must add funds or raise the spending limit with the provider.",
    "rate_limit": "Try again later, or ask the provider to raise the platform's limits.",
    "server": "Try again, or name a fallback model.",
    "timeout": "Try again, or give the step a longer timeout.",
}
_CUSTOMER_REMEDIES: dict[ProviderErrorKind, str] = {
    **_REMEDIES,
    "auth": "Save a working key for the organization, or remove this one to use credits.",
    "out_of_money": "The organization must add funds with the provider, or remove its key to use credits.",
    "rate_limit": "Try again later, or add another key to the organization's pool.",
}


@dataclass(eq=False, repr=False)
class Fault(Exception):
    """A failure as it was met. It may quote the key, so only `provider_error` of it leaves this package."""

    said: Any
    """The provider's error body, or our own words."""
    kind: ProviderErrorKind | None = None
    status: int | None = None
    headers: Mapping[str, str] = field(default_factory=dict)
    usage: Usage | None = None

    @property
    def error(self) -> Json:
        body = next(iter(as_objects(self.said)), self.said)
        if not isinstance(body, dict):
            return {"message": as_text(body)}
        error = body.get("error") or body
        return error if isinstance(error, dict) else {**body, "message": error}

    @property
    def codes(self) -> str:
        error = self.error
        details = as_object(error.get("details"))
        return " ".join(map(as_text, (error.get("type"), error.get("code"), details.get("error_code"))))

    @property
    def message(self) -> str:
        error = self.error
        upstream = as_text(as_object(error.get("metadata")).get("raw"))
        return f"{error.get('message') or error.get('detail') or self.codes} {upstream}".strip()


def refusal(status: int, headers: Mapping[str, str], body: bytes) -> Fault:
    if status < 400:
        return Fault("it redirects, and a key is never sent on to another address", "not_found", status)
    lowered = {name.lower(): value for name, value in headers.items()}
    return Fault(parsed(body) or body.decode(errors="replace"), status=status, headers=lowered)


def provider_error(target: Target, fault: Fault) -> ProviderError:
    if fault.status is None and fault.kind in (None, "server"):
        fault.status = 200
    kind = fault.kind or _kind(fault)
    retryable = _is_retryable(kind, fault.headers)
    custom = target.provider_type == "CUSTOM"
    names = {
        "key": "the organization's own API key" if custom else "the platform's API key",
        "model": quoted(target.model),
        "variable": target.config.api_key_env or "the variable named by the provider's api_key_env",
    }
    happened = _WHAT_HAPPENED[kind].format_map(names) + (f" (HTTP {fault.status})" if fault.status else "")
    remedy = (_CUSTOMER_REMEDIES if custom else _REMEDIES)[kind].format_map(names)
    # Scrubbed before the final cut, which could otherwise leave a stub of the key too short to recognise.
    said = shorten(scrubbed(shorten(fault.message, 20_000), target.key), 500).rstrip(".")
    return ProviderError.of(
        kind,
        f"Provider {quoted(target.provider)} {happened}{': ' if said else ''}{said}. {remedy}",
        provider=target.provider,
        status=fault.status,
        retryable=retryable,
        retry_after=_retry_after(fault.headers) if retryable else None,
        provider_type=target.provider_type,
        usage=fault.usage if fault.usage and fault.usage.total_tokens is not None else None,
    )


def _kind(fault: Fault) -> ProviderErrorKind:
    status = fault.status if fault.status and fault.status >= 300 else _implied_status(fault)
    if _NO_MONEY_CODE.search(fault.codes) or _NO_MONEY.search(fault.message):
        return "out_of_money"
    if status in (400, 413, 422):
        words = f"{fault.codes} {fault.message[:2000]}"
        if _TOO_LONG.search(words):
            return "context_length"
        if _BAD_KEY.search(words):
            return "auth"
    return _KINDS.get(status, "server" if status >= 500 else "bad_request")


def _implied_status(fault: Fault) -> int:
    code = as_count(fault.error.get("code"))
    if code and 400 <= code <= 599:
        return code
    return next((status for pattern, status in _IMPLIED_STATUSES if pattern.search(fault.codes)), 500)


def _is_retryable(kind: ProviderErrorKind, headers: Mapping[str, str]) -> bool:
    advice = headers.get("x-should-retry")
    if kind == "out_of_money" or advice == "false":
        return False
    return advice == "true" or kind in _RETRYABLE


def _retry_after(headers: Mapping[str, str]) -> timedelta | None:
    readings: tuple[Callable[[], float], ...] = (
        lambda: float(headers["retry-after-ms"]) / 1000,
        lambda: float(headers["retry-after"]),
        lambda: (parsedate_to_datetime(headers["retry-after"]) - datetime.now(UTC)).total_seconds(),
    )
    for read in readings:
        try:
            seconds = read()
        except (KeyError, OverflowError, TypeError, ValueError):
            continue
        return timedelta(seconds=min(seconds, MAX_RETRY_AFTER.total_seconds())) if seconds > 0 else None
    return None
