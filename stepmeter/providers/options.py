"""Lays a step's provider options over the request body."""

from typing import Any

from stepmeter.core.requests import ChatRequest
from stepmeter.providers.lenient import Json

LIMIT_FIELDS = ("max_tokens", "max_completion_tokens", "max_output_tokens")


def options_for(provider: str, request: ChatRequest) -> Any:
    """As in a model id, the case of the provider's name does not matter."""
    return next((given for name, given in request.provider_options.items() if name.lower() == provider), {})


def merged(body: Json, options: Json) -> Json:
    """Objects merge key by key and lists are appended to, so no option displaces a schema or a tool."""
    result = dict(body)
    for name, value in options.items():
        ours = result.get(name)
        if isinstance(ours, dict) and isinstance(value, dict):
            result[name] = merged(ours, value)
        elif isinstance(ours, list) and isinstance(value, list | tuple):
            result[name] = [*ours, *value]
        else:
            result[name] = value
    return result
