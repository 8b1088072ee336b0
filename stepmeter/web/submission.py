"""Makes a form's change once, and then tells its sender what happened.

A page puts a random `once` value into its forms. The first request to claim that value, with what was typed,
makes the change and stores a notice. A second one, as from a double click, waits for that notice. A cookie
then names the notice for the next page only, so that no address, reload or Back button can show it again.
"""

import asyncio
import re
import secrets
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

from fastapi import HTTPException, Request, Response
from starlette.responses import RedirectResponse

from stepmeter.accounts.store import Store
from stepmeter.core.errors import InvalidRequest, OrganizationNotFound, StepmeterError
from stepmeter.core.text import digest
from stepmeter.db import sent_forms
from stepmeter.web.context import Meter
from stepmeter.web.forms import Fields, ShowAgain
from stepmeter.web.paths import cookie_options, prefix
from stepmeter.web.rendering import NOTICE_COOKIE

_COOKIE_VALUE = re.compile(r"([0-9a-f]{32})(-again)?")
_COOKIE_SECONDS = 60
_WAIT_SECONDS, _MOST_WAITS = 0.1, 200
_IN_DOUBT = "It is not known whether the change was made. Check the page before you send it anew."


@dataclass(frozen=True)
class Notice:
    """What really happened. It is stored for two days, so it names no user and no organization."""

    text: str
    tone: Literal["good", "warning"] = "good"


async def submit(
    request: Request,
    form: Fields,
    change: Callable[[], Awaitable[Notice]],
    *,
    page: str,
    show_again: Callable[[], Awaitable[Response]],
) -> Response:
    """Runs `change` and leads to `page`. If it refuses the form, `show_again` renders the form's page."""
    store: Store = request.app.state.meter._store
    key = digest(request.url.path, form["once"] or secrets.token_hex(), form)
    is_first = await _claim(store, key)
    if is_first:
        try:
            notice = await change()
        except (ShowAgain, InvalidRequest, OrganizationNotFound) as refusal:
            await store.run(sent_forms.release, key)
            if not isinstance(refusal, ShowAgain):
                form.problems[""] = str(refusal)
            request.state.sent = form
            return await show_again()
        except Exception:
            with suppress(StepmeterError):
                await store.run(sent_forms.finish, key, _IN_DOUBT, "warning")
            raise
        await store.run(sent_forms.finish, key, notice.text, notice.tone)
    return _redirect(request, page, key if is_first else f"{key}-again")


async def redirect_with_notice(request: Request, page: str, notice: Notice) -> Response:
    """Shows a notice once, for news that did not come from a form."""
    store: Store = request.app.state.meter._store
    key = digest(secrets.token_hex())
    await store.run(sent_forms.claim, key)
    await store.run(sent_forms.finish, key, notice.text, notice.tone)
    return _redirect(request, page, key)


def _redirect(request: Request, page: str, notice_cookie: str) -> Response:
    response = RedirectResponse(prefix(request.scope) + page, 303)
    response.set_cookie(NOTICE_COOKIE, notice_cookie, _COOKIE_SECONDS, **cookie_options(request))
    return response


async def read_notice(request: Request, meter: Meter) -> None:
    """A dependency of every page. `render` shows the notice and deletes its cookie."""
    named = _COOKIE_VALUE.fullmatch(request.cookies.get(NOTICE_COOKIE, ""))
    if request.method == "GET" and named and (row := await meter._store.run(sent_forms.outcome, named[1])):
        repeat = "This form had already been sent, so it was not applied again. " if named[2] else ""
        request.state.notice = Notice(repeat + row["notice"], row["tone"])


async def _claim(store: Store, key: str) -> bool:
    """True if this request is to make the change, and False once another one has made it."""
    for _ in range(_MOST_WAITS):
        if await store.run(sent_forms.claim, key):
            return True
        if await store.run(sent_forms.outcome, key):
            return False
        await asyncio.sleep(_WAIT_SECONDS)
    raise HTTPException(409, f"This form had already been sent. {_IN_DOUBT}")
