"""Reads the pages' forms, and refuses those that another site sent."""

from collections.abc import Callable
from datetime import timedelta
from typing import Annotated, TypeVar
from urllib.parse import parse_qsl

from fastapi import Depends, HTTPException, Request

from stepmeter.core.errors import InvalidRequest
from stepmeter.web import links
from stepmeter.web.context import Meter

T = TypeVar("T")

_PROOF_LASTS = timedelta(hours=12)


class Fields(dict[str, str]):
    def __missing__(self, name: str) -> str:
        return ""

    def optional(self, name: str, read: Callable[[str], T]) -> T | None:
        return read(self[name]) if self[name].strip() else None

    @property
    def reason(self) -> str:
        if not self["reason"].strip():
            raise InvalidRequest("Give a reason. It goes into the history.")
        return self["reason"].strip()


def proof(request: Request) -> str | None:
    """What a page puts into its forms, or None if its reader may change nothing."""
    writer = request.state.writer
    return writer and links.sign(request.app.state.meter.settings, "form", writer, _PROOF_LASTS, True)


async def _own_form(request: Request) -> Fields:
    # Not `Origin`, which our referrer policy makes browsers send as "null".
    if request.headers.get("sec-fetch-site") not in (None, "none", "same-origin"):
        raise HTTPException(403, "This form was sent from another site. Open the page and try again.")
    return Fields(parse_qsl((await request.body()).decode(errors="replace")))


Form = Annotated[Fields, Depends(_own_form)]


async def _operators_form(request: Request, meter: Meter, form: Form) -> Fields:
    """The proof is asked of the token's holder too: a sign-on proxy adds the token to forged requests."""
    if request.state.writer is None:
        raise HTTPException(403, "This session only reads. Sign in with the token to make changes.")
    given = links.verify(meter.settings, "form", form["proof"])
    if given is None or given.has_expired or given.subject != request.state.writer:
        raise HTTPException(403, "This form is not from your session's page. Reload the page and try again.")
    return form


OperatorsForm = Annotated[Fields, Depends(_operators_form)]
