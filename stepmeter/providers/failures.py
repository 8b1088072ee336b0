"""Decides what kind of failure a call met, whether to retry it, and what to tell the user."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta
from email.utils import parsedate_to_datetime
from typing import Any
from urllib.parse import quote

from stepmeter.core.errors import ProviderError, ProviderErrorKind
from stepmeter.core.requests import Usage
from stepmeter.core.text import quoted, shorten
from stepmeter.providers.causes import kind_of
from stepmeter.providers.keys import scrubbed
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, parsed
from stepmeter.providers.target import Target

MAX_RETRY_DELAY = timedelta(seconds=120)

_LONGEST_WAIT = timedelta(minutes=10)
"""What a step's usual retries can sit out."""
_DAY = timedelta(days=1)
_RETRYABLE = {"connection", "rate_limit", "server", "timeout"}
_DAILY_QUOTA = re.compile(r"per[ -]day|\bdaily\b", re.IGNORECASE)
_USAGE_OPTION = re.compile(r"stream.?options|include.?usage", re.IGNORECASE)
_UNKNOWN_FIELD = re.compile(
    r"(unknown|unrecogni[sz]ed|unexpected|extra|extraneous|additional) (\w+ )?"
    r"(field|param|argument|propert|input|key)",
    re.IGNORECASE,
)
_SPAN = r"(\d[\d.]*) ?(ms|mil|[dhms])[a-z]*"
_WAIT_IN_WORDS = re.compile(rf"(?:(?:try again|retry) (?:in|after)|wait) ((?:{_SPAN} ?)+)")
_SECONDS = {"d": 86400, "h": 3600, "m": 60, "s": 1, "ms": 0.001, "mil": 0.001}
# We never see a cloud identity's token, and AWS quotes it when a signature fails.
_TOKEN = re.compile(r"[\w+/=.~-]{40,}|(?<=Bearer )\S+|(?<=security-token:)\S+")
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
    "auth": "{platform_remedy}",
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

    @property
    def error(self) -> Json:
        body = next(iter(as_objects(self.said)), self.said)
        if not isinstance(body, dict):
            return {"message": as_text(body)}
        # MiniMax reports failures in `base_resp`.
        error = body.get("error") or body.get("base_resp") or body
        return error if isinstance(error, dict) else {**body, "message": error}

    @property
    def codes(self) -> str:
        error = self.error
        details = (as_object(error.get("details")), *as_objects(error.get("details")))
        codes = [*map(error.get, ("type", "code", "status")), self.headers.get("x-amzn-errortype")]
        codes += [each.get("error_code") or each.get("reason") for each in details]
        return " ".join(filter(None, map(as_text, codes)))

    @property
    def message(self) -> str:
        error = self.error
        fields = ("message", "Message", "msg", "detail", "status_msg")
        said = next(filter(None, map(error.get, fields)), self.codes)
        return f"{said} {as_text(as_object(error.get('metadata')).get('raw'))}".strip()


def is_error(event: Json) -> bool:
    """Whether an event of a stream reports a failure."""
    if event.get("error") or "error" in (event.get("type"), event.get("object")):
        return True
    return bool(as_object(event.get("base_resp")).get("status_code")) or event.get("success") is False


def refusal(status: int, headers: Mapping[str, str], body: bytes) -> Fault:
    if status < 400:
        return Fault("it redirects, and a key is never sent on to another address", "not_found", status)
    lowered = {name.lower(): value for name, value in headers.items()}
    return Fault(parsed(body) or body.decode(errors="replace"), status=status, headers=lowered)


def may_refuse_usage_option(status: int, said: str) -> bool:
    """A host that does not know `stream_options` answers with 422, or names it, or finds a field unknown."""
    is_named = status >= 400 and _USAGE_OPTION.search(said) is not None
    return status == 422 or is_named or (status == 400 and _UNKNOWN_FIELD.search(said) is not None)


def provider_error(target: Target, fault: Fault, usage: Usage | None = None) -> ProviderError:
    if fault.status is None and fault.kind in (None, "server"):
        fault.status = 200
    named = (fault.status, *(as_count(fault.error.get(name)) for name in ("code", "status", "status_code")))
    status = next((each for each in named if each and 400 <= each <= 599), None)
    kind, wait = fault.kind or kind_of(status, fault.codes, fault.message), _wait(fault)
    advised = {"true": True, "false": False}.get(fault.headers.get("x-should-retry", ""), kind in _RETRYABLE)
    retryable = advised and kind != "out_of_money" and (wait is None or wait <= _LONGEST_WAIT)
    if retryable:
        wait = wait and min(wait, MAX_RETRY_DELAY)
    elif kind != "rate_limit":  # A key of a pool rests for as long as it is told to.
        wait = None
    variable = target.config.api_key_env or "the variable named by the provider's api_key_env"
    custom = target.provider_type == "CUSTOM"
    names = {
        "key": "the organization's own API key"
        if custom
        else f"the platform's {'cloud identity' if target.cloud_identity else 'API key'}",
        "model": quoted(target.model),
        "platform_remedy": "Give the workers a cloud identity that may use this model."
        if target.cloud_identity
        else f"Set {variable} on the workers to a key that may use this model.",
    }
    happened = _WHAT_HAPPENED[kind].format_map(names) + (f" (HTTP {fault.status})" if fault.status else "")
    remedy = (_CUSTOMER_REMEDIES if custom else _REMEDIES)[kind].format_map(names)
    # Scrubbed before the final cut, which could otherwise leave a stub of the key too short to recognise.
    said = shorten(fault.message, 20_000)
    for secret in (target.key, *target.config.secrets.values()):
        said = scrubbed(scrubbed(said, secret), secret and quote(secret, safe=""))
    said = shorten(_TOKEN.sub("[redacted]", said) if target.cloud_identity else said, 500).rstrip(".")
    return ProviderError.of(
        kind,
        f"Provider {quoted(target.provider)} {happened}{': ' if said else ''}{said}. {remedy}",
        provider=target.provider,
        status=fault.status,
        retryable=retryable,
        retry_after=wait,
        provider_type=target.provider_type,
        usage=usage if usage and usage.total_tokens is not None else None,
    )


def _wait(fault: Fault) -> timedelta | None:
    """How long the host asks to be left alone, up to a day."""
    headers, details, message = fault.headers, as_objects(fault.error.get("details")), fault.message[:2000]
    # Gemini names a delay of seconds even for a day's quota, or one of zero.
    quotas = (
        as_text(each.get("quotaId")) for detail in details for each in as_objects(detail.get("violations"))
    )
    if any("PerDay" in quota for quota in quotas) or re.search(r"\blimit: 0(?![\d.]\d)\b", message):
        return _DAY
    stated = [as_text(each["retryDelay"])[:100] for each in details if as_text(each.get("retryDelay"))]
    stated += [found[1] for found in _WAIT_IN_WORDS.finditer(message.lower())]
    readings: tuple[Callable[[], float], ...] = (
        lambda: float(headers["retry-after-ms"]) / 1000,
        lambda: float(headers["retry-after"]),
        lambda: (parsedate_to_datetime(headers["retry-after"]) - datetime.now(UTC)).total_seconds(),
        lambda: sum(float(n) * _SECONDS[unit] for n, unit in re.findall(_SPAN, stated[0])),
    )
    for read in readings:
        try:
            seconds = read()
        except (LookupError, OverflowError, TypeError, ValueError):
            continue
        return timedelta(seconds=min(seconds, _DAY.total_seconds())) if seconds > 0 else None
    return _DAY if fault.status == 429 and _DAILY_QUOTA.search(message) else None
