"""Reads what a request asks: JSON, or the form in which a sound or an image is uploaded."""

import re
from collections.abc import Iterable
from typing import TYPE_CHECKING

from stepmeter.providers.lenient import Json, as_object, parsed

if TYPE_CHECKING:
    import httpx2

_BOUNDARY = re.compile(r'^multipart/.*?boundary="?([^";]+)', re.IGNORECASE)
_FIELD_NAME = re.compile(rb'[; ]name="?([^";\r]*)')


def content_of(request: "httpx2.Request") -> bytes | None:
    """None if it comes from an async generator. A form is read here, and then sent from memory."""
    return request.read() if isinstance(request.stream, Iterable) else None


def fields_of(request: "httpx2.Request") -> Json:
    """A form's files are bytes. The parser of the `email` package would take a second over a large one."""
    if not (boundary := _boundary(request)):
        return as_object(parsed(request.content))
    fields: Json = {}
    for part in request.content.split(b"--" + boundary):
        head, _, value = part.removesuffix(b"\r\n").partition(b"\r\n\r\n")
        if name := _FIELD_NAME.search(head):
            text = value if b"filename=" in head else value.decode(errors="replace")
            fields[name[1].decode(errors="replace")] = False if text == "false" else text
    return fields


def repeatable_content(request: "httpx2.Request") -> bytes:
    """The same whenever the same is asked. A form has a new, random boundary each time."""
    boundary = _boundary(request)
    return request.content.replace(boundary, b"") if boundary else request.content


def _boundary(request: "httpx2.Request") -> bytes | None:
    found = _BOUNDARY.search(request.headers.get("content-type", ""))
    return found[1].encode() if found else None
