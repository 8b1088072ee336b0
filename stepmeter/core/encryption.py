"""Seals customers' keys and kept answers with AES-256-GCM."""

import base64
import hashlib
import json
import os
import re

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from pydantic import SecretStr

from stepmeter.core.errors import ConfigurationError

_KEY = re.compile(r"[A-Za-z0-9_+/-]{43}=?")
_FORMAT = b"\x01"
_HEAD_BYTES = 5
_NONCE_BYTES = 12


def generate_key() -> str:
    return base64.urlsafe_b64encode(os.urandom(32)).decode()


class Keyring:
    """A sealed value is a format byte, four bytes that name the key, the nonce and the ciphertext.

    It opens only for the `purpose` it was sealed for, so a row copied to another organization is useless.
    """

    def __init__(self, keys: list[SecretStr]) -> None:
        self._ciphers: dict[bytes, AESGCM] = {}
        for position, key in enumerate(keys, 1):
            if not _KEY.fullmatch(key.get_secret_value()):
                raise ConfigurationError(
                    f"Key {position} of STEPMETER_ENCRYPTION_KEYS is not 32 bytes in URL-safe base64. "
                    "Make one with `stepmeter encryption generate`."
                )
            raw = base64.urlsafe_b64decode(key.get_secret_value().rstrip("=") + "=")
            self._ciphers[_FORMAT + hashlib.sha256(b"stepmeter key id" + raw).digest()[:4]] = AESGCM(raw)

    def require(self) -> None:
        if not self._ciphers:
            raise ConfigurationError(
                "STEPMETER_ENCRYPTION_KEYS is not set. It encrypts kept answers and customers' keys; "
                "make one with `stepmeter encryption generate`."
            )

    def seal(self, plain: bytes, *purpose: str) -> bytes:
        self.require()
        head, cipher = next(iter(self._ciphers.items()))
        nonce = os.urandom(_NONCE_BYTES)
        return head + nonce + cipher.encrypt(nonce, plain, json.dumps(purpose).encode())

    def open(self, sealed: bytes, *purpose: str) -> bytes | None:
        """None if no key fits, or the value was sealed for something else."""
        cipher = self._ciphers.get(sealed[:_HEAD_BYTES])
        body = _HEAD_BYTES + _NONCE_BYTES
        if cipher is None or len(sealed) < body:
            return None
        try:
            return cipher.decrypt(sealed[_HEAD_BYTES:body], sealed[body:], json.dumps(purpose).encode())
        except InvalidTag:
            return None

    def is_current(self, sealed: bytes) -> bool:
        return sealed[:_HEAD_BYTES] == next(iter(self._ciphers), None)
