"""Turns errors into responses: JSON for programs, a page for people."""

import logging
import re
from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

from fastapi import FastAPI, Request
from fastapi.encoders import jsonable_encoder
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.responses import JSONResponse, Response

from stepmeter.core.errors import (
    Budget,
    InvalidRequest,
    OrganizationNotFound,
    ProviderError,
    QuotaExceeded,
    StepmeterError,
)
from stepmeter.core.reading import json_fault
from stepmeter.web.error_page import error_page, is_for_customer
from stepmeter.web.paths import own_path

_logger = logging.getLogger(__name__)

MAX_BODY_BYTES = 64 * 1024

_KINDS = {
    400: "BadRequest",
    401: "Unauthorized",
    403: "Forbidden",
    404: "NotFound",
    405: "MethodNotAllowed",
    409: "Conflict",
    413: "TooLarge",
    422: "InvalidRequest",
    429: "TooManyGuesses",
}
_IN_PLAIN_WORDS = {
    "Not Found": "Nothing is at this address.",
    "Method Not Allowed": "This address does not take that kind of request.",
}
_FIELD_NAME = re.compile(r"[a-z_]{1,24}")
_MAX_PROBLEMS = 5
_WRONG_ADDRESS = "A part of this address is missing or wrong. It may have been cut off or mistyped."


@dataclass(frozen=True)
class Failure:
    error: str
    message: str


@dataclass(frozen=True)
class Refusal(Failure):
    """The fields of a `QuotaExceeded`."""

    organization_id: str
    budget: Budget
    used: int
    limit: int
    renews_at: datetime | None


def is_for_programs(request: HTTPConnection) -> bool:
    path = own_path(request.scope)
    return path.startswith(("/api/", "/openapi.json")) or "text/html" not in request.headers.get("accept", "")


def failure(
    request: HTTPConnection,
    status: int,
    message: str,
    kind: str | None = None,
    headers: Mapping[str, str] | None = None,
) -> Response:
    if is_for_programs(request):
        return JSONResponse(vars(Failure(kind or _KINDS.get(status, "Error"), message)), status, headers)
    response = error_page(request, status, message)
    response.headers.update(headers or {})
    return response


def too_large(request: HTTPConnection) -> Response:
    if is_for_programs(request):
        return failure(request, 413, f"The body is over {MAX_BODY_BYTES:,} bytes.")
    return failure(request, 413, "This form holds more text than can be kept. Shorten what you entered.")


def failure_of(request: HTTPConnection, error: StepmeterError | HTTPException) -> Response:
    if isinstance(error, HTTPException):
        if error.status_code == 413:
            return too_large(request)
        message = _IN_PLAIN_WORDS.get(error.detail, error.detail)
        if error.status_code == 400 and isinstance(error.__cause__, ValueError | RecursionError):
            message = f"The body {json_fault(error.__cause__)}."
        return failure(request, error.status_code, message, headers=error.headers)
    if isinstance(error, QuotaExceeded):
        facts = (error.organization_id, error.budget, error.used, error.limit, error.renews_at)
        return JSONResponse(jsonable_encoder(Refusal("QuotaExceeded", error.message, *facts)), 402)
    status, message = _status_of(error), str(error)
    if status == 503:
        _logger.warning("A request failed: %s", message)
    if is_for_customer(request):
        # The messages are written for the operator, and can name hosts and settings.
        messages = {404: "There is no usage to show yet.", 422: _WRONG_ADDRESS}
        message = messages.get(status, "The service cannot be reached. Please try again in a moment.")
    return failure(request, status, message, type(error).__name__)


def handle_failures(app: FastAPI) -> None:
    @app.exception_handler(StepmeterError)
    @app.exception_handler(HTTPException)
    async def known_error(request: Request, error: StepmeterError | HTTPException) -> Response:
        return failure_of(request, error)

    @app.exception_handler(RequestValidationError)
    async def invalid_request(request: Request, error: RequestValidationError) -> Response:
        problems = " ".join(map(_problem, error.errors()[:_MAX_PROBLEMS]))
        return failure(request, 422, problems if is_for_programs(request) else _WRONG_ADDRESS)

    @app.exception_handler(Exception)
    async def unexpected(request: Request, error: Exception) -> Response:
        """Starlette raises the error again afterwards, so the server logs it."""
        return failure(request, 500, "An unexpected error stopped this request. The server's log has it.")


def _status_of(error: StepmeterError) -> int:
    if isinstance(error, ProviderError):
        return 502 if error.retryable else 422
    if isinstance(error, OrganizationNotFound):
        return 404
    return 422 if isinstance(error, InvalidRequest) else 503


def _problem(error: Mapping[str, Any]) -> str:
    """Never the input, nor a field name that the caller made up: either may be a key."""
    names = [name for name in error["loc"][1:] if isinstance(name, str)]
    if error["type"] == "extra_forbidden" and not all(map(_FIELD_NAME.fullmatch, names)):
        return "The body has a field that this route does not take."
    if not names:
        return "The body must be a JSON object, sent with `Content-Type: application/json`."
    return f"`{'.'.join(names)}`: {error['msg'].removeprefix('Value error, ')}."
