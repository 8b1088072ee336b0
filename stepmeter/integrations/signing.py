"""Puts a customer's key on a request."""

from types import ModuleType
from typing import TYPE_CHECKING, Any

from stepmeter.integrations.call import Call
from stepmeter.providers.lenient import is_read_exactly

if TYPE_CHECKING:
    import httpx2

_OF_THE_PLATFORM = (
    *("authorization", "x-api-key", "api-key", "x-goog-api-key", "x-goog-user-project", "x-amz-"),
    *("cookie", "host", "openai-organization", "openai-project", "anthropic-workspace-id"),
)


def is_fixed(request: "httpx2.Request", call: Call) -> bool:
    """Whether the body must be sent as it is: Amazon's signature covers it, or we cannot rewrite it."""
    is_signed = request.headers.get("authorization", "").startswith("AWS4-")
    return (is_signed and call.attempt.admission.saved_key is None) or not is_read_exactly(call.asked.content)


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
        name, key = asked.key_header, call.target.key
        headers.append((name.encode(), f"{'Bearer ' if name == 'authorization' else ''}{key}".encode()))
        for secret in ("key", *config.query_env):  # Gemini also takes its key in the query.
            url = url.copy_remove_param(secret)
    content = asked.content_with_usage() if call.adds_usage else asked.content
    return library.Request("POST", url, headers=headers, content=content, extensions=request.extensions)
