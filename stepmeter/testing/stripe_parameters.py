"""Holds a request against the parameter types that the SDK generates from Stripe's specification."""

import importlib
import re
import sys
from collections.abc import Iterator
from decimal import Decimal
from functools import cache
from typing import Any, ForwardRef, Literal, NotRequired, Union, get_args, get_origin
from urllib.parse import parse_qsl

_SPELLINGS = {str: r"(?s).*", int: r"-?\d+", bool: "true|false", Decimal: r"-?\d+(\.\d+)?"}


def decode(form: str) -> dict[str, Any]:
    """Reads Stripe's form encoding. A list becomes a dict by position."""
    root: dict[str, Any] = {}
    for name, value in parse_qsl(form, keep_blank_values=True):
        node, path = root, name.replace("]", "").split("[")
        for part in path[:-1]:
            node = node.setdefault(part, {})
        node[path[-1]] = value
    return root


def faults(parameters: dict[str, Any], type_name: str) -> list[str]:
    """What is wrong with decoded parameters, by a type of `stripe.params` such as "InvoiceCreateParams"."""
    module, _, name = f"stripe.params.{type_name}".rpartition(".")
    kind = getattr(importlib.import_module(module), name)
    return list(_faults(parameters, kind, sys.modules[kind.__module__], "body"))


def _faults(value: Any, kind: Any, module: Any, path: str) -> Iterator[str]:
    if isinstance(kind, ForwardRef | str):
        kind = _resolved(getattr(kind, "__forward_arg__", kind), module)
    origin, members = get_origin(kind), get_args(kind)
    if origin is NotRequired:
        yield from _faults(value, members[0], module, path)
    elif origin in (Union, type(int | str)):
        # Beside the values of an enumeration the SDK allows any text, for those that Stripe adds later.
        has_values = any(get_origin(each) is Literal and get_args(each) != ("",) for each in members)
        outcomes = [list(_faults(value, m, module, path)) for m in members if not (has_values and m is str)]
        yield from max(outcomes, key=str) if all(outcomes) else ()
    elif not isinstance(value, dict):
        if not (value in members if origin is Literal else re.fullmatch(_SPELLINGS.get(kind, "(?!)"), value)):
            yield f"{path} has an invalid value"
    elif origin in (list, dict):
        for name, each in value.items():
            yield from _faults(each, members[-1], module, f"{path}[{name}]")
    else:
        fields = _fields(kind)
        for name in sorted({*value, *fields}):
            if name not in fields:
                yield f"{path}[{name}] is unknown"
            elif name in value:
                yield from _faults(value[name], fields[name], module, f"{path}[{name}]")
            elif get_origin(fields[name]) is not NotRequired:
                yield f"{path}[{name}] is missing"


def _fields(kind: Any) -> dict[str, Any]:
    from stripe import RequestOptions

    # The SDK's own options, such as the key, are part of each top-level type but never of a body.
    options = RequestOptions.__annotations__
    return {k: v for k, v in getattr(kind, "__annotations__", {}).items() if v is not options.get(k)}


@cache
def _resolved(annotation: str, module: Any) -> Any:
    return eval(annotation, vars(module))
