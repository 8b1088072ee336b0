"""Makes outside text fit where it is going: UTF-8, PostgreSQL, Markdown or an error message."""

import hashlib
import json
import re

MAX_LABEL_CHARS = 255

_SURROGATE = re.compile("[\ud800-\udfff]")
# Only where a character has a meaning, because the Temporal UI shows some summaries as plain text.
_MARKDOWN_SPECIAL = re.compile(r"([\\`*\[\]<~]|&(?=#?\w+;)|(?<![^\W_])_|_(?![^\W_])|^[#>+-])")


def well_formed(text: str) -> str:
    """Joins surrogate pairs and replaces lone halves, which a cut-off answer can end in and UTF-8 forbids."""
    if text.isascii() or not _SURROGATE.search(text):
        return text
    return text.encode("utf-16", "surrogatepass").decode("utf-16", "replace")


def digest(*parts: object) -> str:
    """A stable 128-bit name for a sequence of JSON values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:32]


def label(text: str) -> str:
    """The form in which a user id, source or model name is stored.

    PostgreSQL cannot hold NUL or index long text, and a label must never cost us a paid answer. So an
    unfit label is cut short and ends in a digest of the whole, which keeps different labels apart.
    """
    fit = well_formed(text).replace("\0", "\ufffd")
    if fit == text and len(text) <= MAX_LABEL_CHARS:
        return text
    return f"{fit[: MAX_LABEL_CHARS - 17]}~{digest(text)[:16]}"


def shorten(text: str, max_bytes: int) -> str:
    """One line of at most `max_bytes` of UTF-8."""
    encoded = " ".join(well_formed(text).replace("\0", " ").split()).encode()
    if len(encoded) <= max_bytes:
        return encoded.decode()
    return encoded[: max_bytes - 3].decode(errors="ignore") + "…"


def quoted(text: str) -> str:
    """A name as error messages show it."""
    return json.dumps(well_formed(text if len(text) <= 80 else text[:79] + "…"), ensure_ascii=False)


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def escape_markdown(text: str) -> str:
    """For one line of text."""
    return _MARKDOWN_SPECIAL.sub(r"\\\1", text)
