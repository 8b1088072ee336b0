"""Checks the parameters that a user passes through to Stripe's Checkout sessions."""

import json
from collections.abc import Iterator, Mapping
from typing import Annotated, Any

from pydantic import AfterValidator

from stepmeter.core.text import quoted

_MAX_DEPTH = 8
_MAX_CHARACTERS = 50_000
_RESERVED = (
    # These decide what is sold and to whom, and with another value the payment would buy the wrong thing.
    *("mode", "line_items", "optional_items", "customer", "customer_account", "client_reference_id"),
    *("success_url", "cancel_url", "ui_mode", "managed_payments"),
    # The SDK would take these as its own options, and call another account or use another key.
    *("api_key", "api_base", "api_mode", "base", "headers", "idempotency_key", "max_network_retries"),
    *("stripe_account", "stripe_context", "stripe_version", "content_type", "usage"),
)
_OWN_METADATA = ("organization_id", "pack", "stepmeter")


def checked_options(options: Mapping[str, Any]) -> dict[str, Any]:
    """Returns a copy of the options. It raises `ValueError` for any that Stepmeter must set itself."""
    for path in _paths(options, ()):
        is_own_metadata = path[-2:-1] == ("metadata",) and path[-1].startswith("stepmeter_")
        is_own_metadata |= path[-2:-1] == ("metadata",) and path[-1] in _OWN_METADATA
        if path[0] in _RESERVED or is_own_metadata:
            raise ValueError(f"must not set {quoted('.'.join(path))}, because Stepmeter sets it")
    text = json.dumps(options, default=dict)
    if len(text) > _MAX_CHARACTERS:
        raise ValueError(f"must not be longer than {_MAX_CHARACTERS:,} characters as JSON")
    return dict(json.loads(text))


def _paths(value: Any, path: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """Yields the keys that lead to each value, and refuses what Stripe's form encoding cannot carry."""
    if len(path) > _MAX_DEPTH:
        raise ValueError(f"must not be nested more than {_MAX_DEPTH} deep")
    if path:
        yield path
    if isinstance(value, Mapping):
        for key, each in value.items():
            if not isinstance(key, str) or "[" in key or "]" in key:
                raise ValueError(f"must have keys that are text without brackets, unlike {quoted(str(key))}")
            yield from _paths(each, (*path, key))
    elif path and path[-1] in ("metadata", "subscription_data", "payment_intent_data"):
        raise ValueError(f"must have a table for {quoted('.'.join(path))}")
    elif isinstance(value, list | tuple):
        for place, each in enumerate(value):
            yield from _paths(each, (*path, str(place)))
    elif not isinstance(value, str | int | float | None):
        raise ValueError(f"must have text, a number or a boolean for {quoted('.'.join(path))}")


SessionOptions = Annotated[dict[str, Any], AfterValidator(checked_options)]
