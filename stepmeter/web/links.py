"""Signed, expiring passes: a customer's link, an operator's sign-in link and the session that it starts."""

import hashlib
import logging
import re
import time
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from typing import Literal

from itsdangerous import BadData, URLSafeSerializer

from stepmeter.core import checks
from stepmeter.core.errors import ConfigurationError
from stepmeter.meter import Stepmeter
from stepmeter.settings import Settings
from stepmeter.web.paths import organization_page

Purpose = Literal["customer", "sign-in", "session"]

# OpenTelemetry's conventions redact a query parameter of this name in spans.
PARAMETER = "sig"

_IN_URL = re.compile(rf"(?<=[?&]{PARAMETER}=)[^&\s]+")


@dataclass(frozen=True)
class Pass:
    subject: str
    expires_at: datetime


def customer_link(
    meter: Stepmeter, organization_id: str, *, base_url: str = "", expires_in: timedelta = timedelta(hours=1)
) -> str:
    """A read-only link to one organization's balance and usage. `base_url` is where the app is served."""
    signed = sign(meter.settings, "customer", checks.organization_id(organization_id), expires_in)
    return f"{base_url.rstrip('/')}/customer?{PARAMETER}={signed}"


def operator_link(
    meter: Stepmeter,
    *,
    base_url: str = "",
    expires_in: timedelta = timedelta(minutes=10),
    organization_id: str | None = None,
) -> str:
    """A link that signs its holder in to the dashboard, at an organization's page if one is named."""
    page = "/" if organization_id is None else organization_page(checks.organization_id(organization_id))
    return f"{base_url.rstrip('/')}/sign-in?{PARAMETER}={sign(meter.settings, 'sign-in', page, expires_in)}"


def sign(settings: Settings, purpose: Purpose, subject: str, expires_in: timedelta) -> str:
    expires_at = time.time() + checks.duration("expires_in", expires_in).total_seconds()
    return _serializer(settings, purpose).dumps([subject, int(expires_at)])


def verify(settings: Settings, purpose: Purpose, signed: str | None) -> Pass | None:
    """None if it is missing, altered, expired or signed for another purpose."""
    try:
        subject, expires_at = _serializer(settings, purpose).loads(signed or "")
    except BadData:
        return None
    return Pass(subject, datetime.fromtimestamp(expires_at, UTC)) if time.time() < expires_at else None


def api_token(settings: Settings) -> str:
    token = settings.secrets.api_token
    if token is None or not token.get_secret_value():
        raise ConfigurationError(
            "STEPMETER_API_TOKEN is not set, so the dashboard and the API are closed. "
            "Set it to a long random secret, such as the output of `openssl rand -hex 32`."
        )
    return token.get_secret_value()


def redact_access_log(record: logging.LogRecord) -> bool:
    """A logging filter that takes signatures out of the URLs in a record."""
    if isinstance(record.args, tuple):
        record.args = tuple(_IN_URL.sub("REDACTED", a) if isinstance(a, str) else a for a in record.args)
    return True


def _serializer(settings: Settings, purpose: Purpose) -> URLSafeSerializer:
    # With an encryption key mixed in, a link is no help in guessing a weak token. The last secret signs and
    # all verify, so links outlive a rotation, and a process that holds only the token can make them too.
    keys = [key.get_secret_value() for key in reversed(settings.secrets.encryption_keys)]
    return URLSafeSerializer(
        [f"{key}:{api_token(settings)}" for key in ("", *keys)],
        salt=f"stepmeter {purpose}",
        signer_kwargs={"key_derivation": "hmac", "digest_method": hashlib.sha256},
    )
