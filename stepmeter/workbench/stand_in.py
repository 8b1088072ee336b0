"""The provider of `stepmeter dev --stand-in`, which has an answer for any step."""

import json
import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from urllib.request import getproxies

from stepmeter.dev.ports import HOST, choose_port
from stepmeter.settings.layers import read_settings
from stepmeter.testing.provider import ProviderRequest, StandInProvider

_logger = logging.getLogger(__name__)

# The same at each start, so that a shell which has sourced the variables stays right.
_PORT = 14_433
_TEXT = "This is a stand-in answer."
_FORMATS = {"date": "2027-01-31", "date-time": "2027-01-31T09:00:00Z", "uuid": "0" * 32}


@contextmanager
def stand_in_variables() -> Iterator[dict[str, str]]:
    """Yields the variables that lead to it, and sets them for this process."""
    with StandInProvider(choose_port(_PORT), responder=answer, keep_requests=False) as stand_in:
        env = stand_in.env | around_the_proxy()
        os.environ.update(env)
        providers = read_settings(None, None, {})[0].providers
        for name in ("openai", "anthropic"):
            if not providers[name].base_url.startswith(stand_in.url):
                _logger.warning(
                    "Remove providers.%s.base_url, or its calls will not reach the stand-in.", name
                )
        yield env


def around_the_proxy() -> dict[str, str]:
    """A company's proxy could not reach a stand-in on this machine."""
    if not {"http", "all"} & getproxies().keys():
        return {}
    direct = os.environ.get("no_proxy") or os.environ.get("NO_PROXY")
    return {"no_proxy": f"{direct},{HOST}" if direct else HOST}


def answer(request: ProviderRequest) -> str:
    """A sentence, or JSON of the shape that was asked for."""
    body = request.body
    form = (body.get("text") or body.get("output_config") or {}).get("format")
    schema = (form or (body.get("response_format") or {}).get("json_schema") or {}).get("schema")
    return json.dumps(_example(schema, schema)) if schema else _TEXT


def _example(schema: dict[str, Any], root: dict[str, Any]) -> Any:
    """The least that fits, so that a recursive schema ends."""
    if "$ref" in schema:
        return _example(root.get("$defs", {}).get(schema["$ref"].rpartition("/")[2], root), root)
    if "const" in schema or "enum" in schema:
        return schema.get("enum", [schema.get("const")])[0]
    if choices := schema.get("anyOf") or schema.get("oneOf"):
        return None if {"type": "null"} in choices else _example(choices[0], root)
    match schema.get("type"):
        case "object":
            return {name: _example(each, root) for name, each in schema.get("properties", {}).items()}
        case "array":
            return [_example(schema.get("items", {}), root) for _ in range(schema.get("minItems", 0))]
        case "integer" | "number":
            return schema.get("minimum", schema.get("maximum", 1))
        case "boolean":
            return True
        case "string":
            return _FORMATS.get(schema.get("format", ""), _TEXT)[: schema.get("maxLength")]
    return None
