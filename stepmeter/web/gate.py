"""Decides who may reach a route, before the body is read. Whatever is not listed is closed."""

import hashlib
import hmac
from collections.abc import Collection
from dataclasses import replace
from datetime import timedelta

from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from stepmeter.core.errors import ConfigurationError, StepmeterError
from stepmeter.meter import Stepmeter
from stepmeter.web import links
from stepmeter.web.failures import MAX_BODY_BYTES, failure, failure_of, is_for_programs, too_large
from stepmeter.web.guesses import Guesses
from stepmeter.web.paths import own_address, own_path, prefix, with_query
from stepmeter.web.rendering import render

SESSION_COOKIE = "stepmeter_session"

RETURN_PATH = "/customer/return"

_LONGEST_CHECKOUT = timedelta(hours=25)
"""A Checkout page lasts a day. For that long, an expired billing link still opens `RETURN_PATH`."""
_SIGN_IN_PATHS = ("/sign-in", "/sign-out")


async def is_token(request: HTTPConnection, given: str) -> bool:
    guesses: Guesses = request.app.state.guesses
    token = links.api_token(request.app.state.meter.settings)
    # Digests, because comparing texts of different lengths gives the length away.
    ours, theirs = (hashlib.sha256(each.encode(errors="replace")).digest() for each in (token, given.strip()))
    return bool(
        await guesses.judge(request, "token", given, lambda: hmac.compare_digest(ours, theirs) or None)
    )


async def valid_pass(request: HTTPConnection, purpose: links.Purpose, signed: str) -> links.Pass | None:
    found = await _genuine_pass(request, purpose, signed)
    return None if found is None or found.has_expired else found


async def _genuine_pass(request: HTTPConnection, purpose: links.Purpose, signed: str) -> links.Pass | None:
    """A signature can be a guess at the token too, unless an encryption key went into it."""
    guesses: Guesses = request.app.state.guesses
    settings = request.app.state.meter.settings
    return links.verify(settings, purpose, signed, guessable=False) or await guesses.judge(
        request, purpose, signed, lambda: links.verify(settings, purpose, signed)
    )


class Gate:
    """Leaves `request.state.customer`, a pass, or `request.state.writer`, who may send the pages' forms."""

    def __init__(self, app: ASGIApp, meter: Stepmeter, open_paths: Collection[str]) -> None:
        self._app = app
        self._meter = meter
        self._open_paths = open_paths

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None
        if scope["type"] != "lifespan":
            request = HTTPConnection(scope)
            try:
                refusal = await self._refusal(request)
                if own_path(scope) not in self._open_paths:
                    refusal = refusal or _too_long(request)
            except (HTTPException, StepmeterError) as error:
                refusal = failure_of(request, error)
        await (refusal or self._app)(scope, receive, send)

    async def _refusal(self, request: HTTPConnection) -> Response | None:
        path = own_path(request.scope)
        if path in self._open_paths:
            return None
        try:
            links.api_token(self._meter.settings)
        except ConfigurationError as error:
            return failure(request, 403, str(error))
        if path in _SIGN_IN_PATHS:
            return None
        if f"{path}/".startswith("/customer/"):
            return await self._admit_customer(request)
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and await is_token(request, token):
            request.state.writer = "token"
            return None
        is_page = not path.startswith("/api/")
        if is_page and (
            session := await valid_pass(request, "session", request.cookies.get(SESSION_COOKIE, ""))
        ):
            request.state.writer = session.subject if session.may_change else None
            request.state.operator = session.name
            return None
        if is_page and not is_for_programs(request):
            return _to_sign_in(request)
        message = "Send the operator's token, STEPMETER_API_TOKEN, as `Authorization: Bearer <token>`."
        return failure(request, 401, message, headers={"WWW-Authenticate": "Bearer"})

    async def _admit_customer(self, request: HTTPConnection) -> Response | None:
        link = await _genuine_pass(request, "customer", request.query_params.get(links.PARAMETER, ""))
        is_returning = link and link.may_change and own_path(request.scope) == RETURN_PATH
        grace = _LONGEST_CHECKOUT if is_returning else timedelta(0)
        if (
            link is None
            or replace(link, expires_at=link.expires_at + grace).has_expired
            or await links.is_revoked(self._meter, link)
        ):
            return failure(request, 403, "This link has expired, was revoked or is incomplete.")
        request.state.customer = link
        return None


def _to_sign_in(request: HTTPConnection) -> Response:
    wanted = own_address(request)
    if request.scope.get("method") == "POST":
        problem = "Your sign-in had ended, so nothing was changed. Sign in, and send the form again."
        return render(request, "sign_in.html", 403, next=wanted, problem=problem)
    page = with_query("/sign-in", next=None if wanted == "/" else wanted)
    return RedirectResponse(prefix(request.scope) + page, 303)


def _too_long(request: HTTPConnection) -> Response | None:
    """The routes refuse a body that is declared too long too, but in plain text, which names no limit."""
    length = request.headers.get("content-length", "")
    return too_large(request) if length.isdecimal() and int(length) > MAX_BODY_BYTES else None
