"""Starts and ends an operator's session on the dashboard."""

import re
import secrets
from datetime import timedelta

from fastapi import APIRouter, Request, Response
from starlette.responses import RedirectResponse

from stepmeter.settings import Settings
from stepmeter.web import links
from stepmeter.web.context import Meter
from stepmeter.web.forms import Form
from stepmeter.web.gate import SESSION_COOKIE, is_token, valid_pass
from stepmeter.web.paths import cookie_options, prefix
from stepmeter.web.rendering import render

SESSION = timedelta(hours=12)

# Browsers read "//host" and "/\host" as another site.
_OWN_PAGE = re.compile(r"/(?!/)[^\\\x00-\x1f]*")

router = APIRouter(include_in_schema=False)


@router.get("/sign-in")
async def sign_in_form(request: Request, meter: Meter, sig: str | None = None, next: str = "/") -> Response:
    if sig is None:
        return render(request, "sign_in.html", next=next, problem=None)
    if link := await valid_pass(request, "sign-in", sig):
        return _start_session(request, meter.settings, link.subject, link.may_change, link.name)
    problem = "This sign-in link has expired. Ask for a new one, or enter the token."
    return render(request, "sign_in.html", 403, next=next, problem=problem)


@router.post("/sign-in")
async def sign_in(request: Request, meter: Meter, form: Form) -> Response:
    page = form.get("next", "/")
    if await is_token(request, form["token"]):
        return _start_session(request, meter.settings, page, may_change=True)
    return render(request, "sign_in.html", 403, next=page, problem="That is not the operator's token.")


@router.post("/sign-out")
async def sign_out(request: Request, _: Form) -> Response:
    response = RedirectResponse(f"{prefix(request.scope)}/sign-in", 303)
    response.delete_cookie(SESSION_COOKIE, **cookie_options(request))
    return response


def _start_session(
    request: Request, settings: Settings, page: str, may_change: bool, name: str | None = None
) -> Response:
    response = RedirectResponse(prefix(request.scope) + (page if _OWN_PAGE.fullmatch(page) else "/"), 303)
    session = links.sign(settings, "session", secrets.token_urlsafe(12), SESSION, may_change, name)
    response.set_cookie(SESSION_COOKIE, session, int(SESSION.total_seconds()), **cookie_options(request))
    return response
