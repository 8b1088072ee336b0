"""A hold that is taken while the database is down has no row, so its id carries its terms.

The id is sealed, because the terms have the price and the user's id, and an id is part of URLs.
"""

import base64
import hashlib
import json
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from pydantic import SecretStr

from stepmeter.core.encryption import Keyring
from stepmeter.db.keyed_holds import StoredHold
from stepmeter.ledger.keys import terms_of
from stepmeter.ledger.step import Admission
from stepmeter.settings import Settings


def sealed(settings: Settings, admission: Admission, seconds: float) -> tuple[StoredHold, str]:
    """An admission as a hold that lasts this long, with its id."""
    terms = vars(terms_of(admission))
    expires_at = datetime.now(UTC) + timedelta(seconds=seconds)
    plain = json.dumps([terms, expires_at], default=str).encode()
    id = base64.urlsafe_b64encode(_keyring(settings).seal(plain, "hold", admission.request.organization_id))
    return StoredHold(**terms, expires_at=expires_at, has_expired=False, ending=None), id.decode().rstrip("=")


def opened(settings: Settings, organization_id: str, id: str) -> StoredHold | None:
    """The hold that an id carries, or None if it is not one of this organization's."""
    plain = None
    with suppress(ValueError):
        plain = _keyring(settings).open(base64.urlsafe_b64decode(id + "=="), "hold", organization_id)
    if plain is None:
        return None
    terms, expiry = json.loads(plain)
    terms["quantity"], expires_at = (
        terms["quantity"] and Decimal(terms["quantity"]),
        datetime.fromisoformat(expiry),
    )
    return StoredHold(
        **terms, expires_at=expires_at, has_expired=expires_at <= datetime.now(UTC), ending=None
    )


def _keyring(settings: Settings) -> Keyring:
    """A server needs no encryption keys, but it has the token without which it takes no hold."""
    secrets = settings.secrets
    if secrets.encryption_keys or secrets.api_token is None:
        return Keyring(secrets.encryption_keys)
    derived = hashlib.sha256(b"stepmeter holds" + secrets.api_token.get_secret_value().encode()).digest()
    return Keyring([SecretStr(base64.urlsafe_b64encode(derived).decode())])
