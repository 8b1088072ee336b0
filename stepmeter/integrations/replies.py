"""A provider's reply on its way to the SDK: read for its price, cleared of the key, and kept for a retry."""

import base64
import json
import re
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from stepmeter.core.wire import AnswerJson
from stepmeter.providers.keys import scrubbed
from stepmeter.providers.lenient import parsed

_USAGE = re.compile(rb'"usage"\s*:\s*\{')
_CHOICE = re.compile(rb'"choices"\s*:\s*\[\s*\{')
_MAX_ERROR_CHARS = 20_000


@dataclass(frozen=True)
class WholeReply:
    status: int
    headers: Mapping[str, str]
    body: bytes

    def to_keep(self) -> AnswerJson:
        plain = b"%b\n%b" % (self.headers.get("content-type", "").encode(), self.body)
        return {"payload": base64.b64encode(zlib.compress(plain, 1)).decode()}

    @classmethod
    def kept(cls, answer: AnswerJson) -> "WholeReply":
        content_type, _, body = zlib.decompress(base64.b64decode(answer["payload"])).partition(b"\n")
        return cls(200, {"content-type": content_type.decode()}, body)


def is_only_usage(event: bytes) -> bool:
    return bool(_USAGE.search(event)) and not _CHOICE.search(event)


def without_key(failure: bytes, key: str | None) -> bytes:
    """An error's body or event. Providers echo a key that they reject, and SDKs put that in exceptions."""

    def clean(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: clean(each) for name, each in value.items()}
        if isinstance(value, list):
            return [clean(each) for each in value]
        return scrubbed(value[:_MAX_ERROR_CHARS], key) if isinstance(value, str) else value

    def line(text: bytes) -> bytes:
        if text.startswith(b"event:"):
            return text
        name = b"data: " if text.startswith(b"data:") else b""
        value = parsed(text[5:] if name else text)
        return (
            name + json.dumps(clean(value)).encode()
            if value
            else clean(text.decode(errors="replace")).encode()
        )

    if not key:
        return failure
    if whole := parsed(failure):
        return json.dumps(clean(whole)).encode()
    return b"\n".join(map(line, failure[: 10 * _MAX_ERROR_CHARS].split(b"\n")))
