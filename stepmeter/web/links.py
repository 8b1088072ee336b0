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
from stepmeter.core.errors import ConfigurationError, InvalidRequest
from stepmeter.db import organizations
from stepmeter.meter import Stepmeter
from stepmeter.settings import Settings
from stepmeter.web.paths import organization_page

Purpose = Literal["customer", "sign-in", "session", "form"]

# OpenTelemetry's conventions redact a query parameter of this name in spans.
PARAMETER = "sig"

_MAX_NAME_BYTES = 150
_IN_URL = re.compile(rf"(?<=[?&]{PARAMETER}=)[^&\s]+")


@dataclass(frozen=True)
class Pass:
    subject: str
    expires_at: datetime
    issued_at: float = 0
    may_change: bool = False
    """Release 0.1 signed only the first two fields, so its passes just read."""
    name: str | None = None
    """The operator's name, for the history."""

    @property
    def has_expired(self) -> bool:
        return time.time() >= self.expires_at.timestamp()


def customer_link(
    meter: Stepmeter,
    organization_id: checks.Id,
    *,
    base_url: str = "",
    expires_in: timedelta = timedelta(hours=1),
    billing: bool = False,
) -> str:
    """A link to one organization's balance and usage. `base_url` is where the app is served.

    It only reads, unless `billing` lets its holder upgrade, buy packs, manage billing and set top-ups.
    """
    signed = sign(meter.settings, "customer", checks.organization_id(organization_id), expires_in, billing)
    return _link(base_url, "customer", signed)


def operator_link(
    meter: Stepmeter,
    *,
    base_url: str = "",
    expires_in: timedelta = timedelta(minutes=10),
    organization_id: checks.Id | None = None,
    read_only: bool = False,
    name: str | None = None,
) -> str:
    """A link that signs its holder in to the dashboard, at an organization's page if one is named.

    The history shows `name` beside each change that the holder makes.
    """
    if name is not None:
        name = " ".join(checks.identifier("The operator's name", name).split())
        if len(name.encode()) > _MAX_NAME_BYTES:
            raise InvalidRequest(f"The operator's name must have at most {_MAX_NAME_BYTES} bytes.")
    page = "/" if organization_id is None else organization_page(checks.organization_id(organization_id))
    signed = sign(meter.settings, "sign-in", page, expires_in, not read_only, name)
    return _link(base_url, "sign-in", signed)


def _link(base_url: str, page: str, signed: str) -> str:
    base = checks.string("`base_url`", base_url).rstrip("/")
    return f"{base}/{page}?{PARAMETER}={signed}"


async def revoke_links(meter: Stepmeter, organization_id: checks.Id, *, reason: str | None = None) -> None:
    """Ends every customer link that has been made for an organization so far."""
    organization_id = checks.organization_id(organization_id)
    async with meter._store.organization(organization_id, lock=True) as (connection, _):
        # By the clock that dates the links, not the database's.
        await organizations.revoke_links(
            connection, organization_id, datetime.fromtimestamp(time.time(), UTC)
        )
        cause = "Links revoked by the operator" + (f": {checks.reason(reason)}" if reason else "")
        await organizations.record_change(connection, organization_id, cause)


async def is_revoked(meter: Stepmeter, link: Pass) -> bool:
    revoked_at = await meter._store.run(organizations.links_revoked_at, link.subject)
    return revoked_at is not None and link.issued_at <= revoked_at.timestamp()


def sign(
    settings: Settings,
    purpose: Purpose,
    subject: str,
    expires_in: timedelta,
    may_change: bool,
    name: str | None = None,
) -> str:
    now = time.time()
    expires_at = int(now + checks.duration("expires_in", expires_in).total_seconds())
    fields = [subject, expires_at, round(now, 6), bool(may_change)]
    salt, fields = (f"{purpose} 3", [*fields, name]) if name else (f"{purpose} 2", fields)
    return _serializer(settings, salt, _keys(settings)[:1] or [""]).dumps(fields)


def verify(settings: Settings, purpose: Purpose, signed: str, *, guessable: bool = True) -> Pass | None:
    """None if it is altered or signed for another purpose. It may have expired.

    A process without an encryption key signs with the token alone, which makes its signatures `guessable`.
    """
    keys = [*_keys(settings), ""] if guessable else _keys(settings)
    # Each longer kind of pass has its own salt, so that an earlier release refuses what it cannot unpack.
    for salt in (f"{purpose} 2", f"{purpose} 3", purpose) if keys else ():
        try:
            subject, expires_at, *rest = _serializer(settings, salt, keys).loads(signed)
        except BadData:
            continue
        return Pass(subject, datetime.fromtimestamp(expires_at, UTC), *rest)
    return None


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


def _keys(settings: Settings) -> list[str]:
    """With one mixed in, a link is no help in guessing a weak token. The first signs and all verify."""
    return [key.get_secret_value() for key in settings.secrets.encryption_keys]


def _serializer(settings: Settings, salt: str, keys: list[str]) -> URLSafeSerializer:
    return URLSafeSerializer(
        [f"{key}:{api_token(settings)}" for key in keys],
        salt=f"stepmeter {salt}",
        signer_kwargs={"key_derivation": "hmac", "digest_method": hashlib.sha256},
    )
