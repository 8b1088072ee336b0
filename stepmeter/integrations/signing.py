"""Puts a customer's key on a request, and gets a refusal past the SDK."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from types import ModuleType
from typing import TYPE_CHECKING, Any

from stepmeter.core.errors import StepmeterError
from stepmeter.integrations.call import Call

if TYPE_CHECKING:
    import httpx2

_SDK_ERRORS = {"openai": "OpenAIError", "anthropic": "AnthropicError"}
_OF_THE_PLATFORM = (
    *("authorization", "x-api-key", "api-key", "x-goog-api-key", "x-goog-user-project", "x-amz-"),
    *("cookie", "host", "openai-organization", "openai-project", "anthropic-workspace-id"),
)


def is_fixed(request: "httpx2.Request", call: Call) -> bool:
    """Whether the body must be sent as it is, because Amazon's signature covers it."""
    is_signed = request.headers.get("authorization", "").startswith("AWS4-")
    return is_signed and call.attempt.admission.saved_key is None


def signed(library: ModuleType, request: "httpx2.Request", call: Call) -> Any:
    """The request to send. Changes go on a copy, which neither the SDK nor its errors and logs ever see.

    When the platform pays, the caller's client has signed it.
    """
    asked, is_customers = call.asked, call.attempt.admission.saved_key is not None
    if not is_customers and not call.adds_usage:
        return request
    config, url = call.target.config, request.url
    platforms = (*_OF_THE_PLATFORM, config.auth_header, *config.headers_env) if is_customers else ()
    dropped = ("content-length", *platforms)
    headers = [each for each in request.headers.raw if not each[0].decode().lower().startswith(dropped)]
    if is_customers:
        name, key = config.auth_header, call.target.key
        headers.append((name.encode(), f"{'Bearer ' if name == 'authorization' else ''}{key}".encode()))
        for secret in config.query_env:
            url = url.copy_remove_param(secret)
    content = asked.content_with_usage() if call.adds_usage else asked.content
    return library.Request("POST", url, headers=headers, content=content, extensions=request.extensions)


@contextmanager
def passing_through_sdk() -> Iterator[None]:
    """Anthropic's SDK and older OpenAI ones take any error but their own for a lost connection, and retry."""
    try:
        yield
    except StepmeterError as error:
        theirs = (getattr(sys.modules.get(sdk), name, None) for sdk, name in _SDK_ERRORS.items())
        ours: type = type(error)
        error.__class__ = _also(ours, *filter(None, theirs))
        raise


@cache
def _also(ours: type, *theirs: type) -> type[Any]:
    def reduce(error: Exception) -> tuple[object, ...]:
        """A task queue or a process pool pickles it, and would not find this class by its name."""
        return ours, error.args, vars(error)

    return type(ours.__name__, (ours, *theirs), {"__module__": ours.__module__, "__reduce__": reduce})
