"""Decides who may reach a route, before the body is read. Whatever is not listed is closed."""

import hmac
from collections.abc import Collection

from starlette.requests import HTTPConnection
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send

from stepmeter.core.errors import ConfigurationError
from stepmeter.settings import Settings
from stepmeter.web import links
from stepmeter.web.failures import failure, is_for_programs
from stepmeter.web.paths import own_path, prefix, with_query

SESSION_COOKIE = "stepmeter_session"

_CUSTOMER_PATHS = ("/customer", "/customer/usage.csv")
_SIGN_IN_PATHS = ("/sign-in", "/sign-out")


def is_token(settings: Settings, given: str) -> bool:
    return hmac.compare_digest(given.strip().encode(), links.api_token(settings).encode())


class Gate:
    def __init__(self, app: ASGIApp, settings: Settings, open_paths: Collection[str]) -> None:
        self._app = app
        self._settings = settings
        self._open_paths = open_paths

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        refusal = None if scope["type"] == "lifespan" else self._refusal(HTTPConnection(scope))
        await (refusal or self._app)(scope, receive, send)

    def _refusal(self, request: HTTPConnection) -> Response | None:
        path = own_path(request.scope)
        if path in self._open_paths:
            return None
        try:
            links.api_token(self._settings)
        except ConfigurationError as error:
            return failure(request, 403, str(error))
        if path in _SIGN_IN_PATHS:
            return None
        if path in _CUSTOMER_PATHS:
            return self._admit_customer(request)
        scheme, _, token = request.headers.get("authorization", "").partition(" ")
        if scheme.lower() == "bearer" and is_token(self._settings, token):
            return None
        # A session only reads pages, so a request forged by another site can change nothing.
        is_reading = request.scope.get("method") == "GET" and not path.startswith("/api/")
        if is_reading and links.verify(self._settings, "session", request.cookies.get(SESSION_COOKIE)):
            return None
        if is_reading and not is_for_programs(request):
            return _to_sign_in(request)
        message = "Send the operator's token, STEPMETER_API_TOKEN, as `Authorization: Bearer <token>`."
        return failure(request, 401, message, headers={"WWW-Authenticate": "Bearer"})

    def _admit_customer(self, request: HTTPConnection) -> Response | None:
        signed = request.query_params.get(links.PARAMETER)
        request.state.customer = links.verify(self._settings, "customer", signed)
        if request.state.customer is None:
            return failure(request, 403, "This link has expired or is incomplete. Ask for a new one.")
        return None


def _to_sign_in(request: HTTPConnection) -> Response:
    query = {name: value for name, value in request.query_params.items() if name != links.PARAMETER}
    wanted = with_query(own_path(request.scope), **query)
    page = with_query("/sign-in", next=None if wanted == "/" else wanted)
    return RedirectResponse(prefix(request.scope) + page, 303)
