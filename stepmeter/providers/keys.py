"""Checks an API key's form, and keeps it out of text that a provider sent."""

import re

from stepmeter.core.errors import InvalidRequest

MAX_KEY_CHARS = 4096

_REDACTED = "[redacted]"
_ZERO_WIDTH = "\u200b\u200c\u200d\u2060\ufeff"
_WORD = re.compile(r"""[^\s"'`,;()<>\[\]{}]+""")
_MASK = re.compile(r"\*+|\.{2,}|…|•+|x{4,}")
_FRAGMENT_CHARS = 6


def checked_key(raw: str) -> str:
    """The key without the whitespace that pasting adds."""
    key = raw.strip().strip(_ZERO_WIDTH).strip() if isinstance(raw, str) else ""
    if not key:
        raise InvalidRequest("The API key is empty. Paste the whole key from the provider's console.")
    if len(key) > MAX_KEY_CHARS:
        raise InvalidRequest(f"The API key is longer than {MAX_KEY_CHARS:,} characters. Paste only the key.")
    if not (key.isascii() and key.isprintable()):
        raise InvalidRequest(
            "The API key holds a line break or a character outside printable ASCII. "
            "Copy it again from the provider's console."
        )
    return key


def scrubbed(text: str, key: str | None) -> str:
    """Redacts every word that shows the key, a part of it, or a masked key."""
    if not key:
        return text
    if len(key) >= 4:
        text = text.replace(key, _REDACTED)
    text = _WORD.sub(lambda word: _REDACTED if _reveals(word[0], key) else word[0], text)
    # A key with a space or a bracket in its last four characters spans two words.
    return text.replace(key[-4:], _REDACTED) if len(key) >= 4 else text


def _reveals(word: str, key: str) -> bool:
    if "***" in word or (len(key) >= 4 and key[-4:] in word):
        return True
    if any(word[at : at + _FRAGMENT_CHARS] in key for at in range(len(word) - _FRAGMENT_CHARS + 1)):
        return True
    pieces = [piece.strip(".:") for piece in _MASK.split(word)]
    shortest = 1 if len(pieces) > 1 else min(4, len(key))
    return any(len(p) >= shortest and (key.startswith(p) or key.endswith(p)) for p in pieces)
