"""Fits a JSON Schema to what providers can enforce, and says so when they cannot."""

import json
import re
from typing import Any

from stepmeter.core.requests import OutputSchema
from stepmeter.providers.lenient import Json, as_object

_KEPT = {"type", "enum", "const", "title", "description", "minItems", "maxItems", "multipleOf"}
_KEPT |= {"minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"}
_REBUILT = {"$defs", "$ref", "additionalProperties", "anyOf", "items", "oneOf", "properties", "required"}
_DROPPED = {"$schema", "discriminator"}
_INEXPRESSIBLE = {"allOf", "definitions", "if", "not", "patternProperties", "prefixItems"}
_FORMATS = ("date-time", "time", "date", "duration", "email", "hostname", "ipv4", "ipv6", "uuid")
_LOOKAROUND = re.compile(r"\(\?<?[=!]")
_REFERENCE = re.compile(r'"\$ref": "#(?:/\$defs/)?([^"]*)"')
_MAX_ENUM_VALUES = 1000


class _Inexpressible(Exception):
    pass


def with_object_root(schema: Json) -> Json:
    """Pydantic gives a recursive model a bare `$ref` as its root, which no provider takes."""
    name = str(schema.get("$ref", "")).removeprefix("#/$defs/")
    if root := as_object(as_object(schema.get("$defs")).get(name)):
        return root | {key: value for key, value in schema.items() if key != "$ref"}
    return schema


def openai_format(output: OutputSchema) -> Json | None:
    """Strict where strict mode can express the schema. None if the root is not an object, as it must be."""
    schema = with_object_root(output.json_schema)
    if schema.get("type") != "object":
        return None
    strict = strict_schema(schema)
    name = re.sub(r"[^A-Za-z0-9_-]", "_", output.name)[:64] or "output"
    return {"name": name, "schema": strict or schema, "strict": strict is not None}


def instruction(output: OutputSchema) -> str:
    """Asks in words for what the API cannot be made to enforce."""
    schema = json.dumps(output.json_schema, ensure_ascii=False)
    return (
        f"Answer with one JSON value, with no code fence or other text, that fits this JSON Schema: {schema}"
    )


def strict_schema(schema: Json) -> Json | None:
    """The schema with every object closed and every property required. None if that would lose answers."""
    try:
        return _strict(schema)
    except _Inexpressible:
        return None


def is_recursive(schema: Json) -> bool:
    definitions = {**as_object(schema.get("$defs")), "": schema}
    waiting = {name: set(_REFERENCE.findall(json.dumps(body))) for name, body in definitions.items()}
    while leaves := [name for name, references in waiting.items() if references.isdisjoint(waiting)]:
        for name in leaves:
            del waiting[name]
    return bool(waiting)


def _strict(schema: Any) -> Json:
    if not isinstance(schema, dict) or not _INEXPRESSIBLE.isdisjoint(schema):
        raise _Inexpressible
    if schema.keys().isdisjoint({"type", "anyOf", "oneOf", "$ref"}):
        raise _Inexpressible
    if len(schema.get("enum", ())) > _MAX_ENUM_VALUES:
        raise _Inexpressible
    strict = _keywords(schema)
    if "$defs" in schema:
        strict["$defs"] = {name: _strict(body) for name, body in schema["$defs"].items()}
    if "$ref" in schema:
        # A reference may have no siblings.
        reference = {"$ref": schema["$ref"]}
        return {**strict, "anyOf": [reference]} if strict else reference
    if variants := schema.get("anyOf") or schema.get("oneOf"):
        strict["anyOf"] = [_strict(variant) for variant in variants]
    types = schema["type"] if isinstance(schema.get("type"), list) else [schema.get("type")]
    if "array" in types:
        strict["items"] = _strict(schema.get("items"))
    if "object" in types:
        if "properties" not in schema or schema.get("additionalProperties", False) is not False:
            raise _Inexpressible
        properties = {name: _strict(body) for name, body in schema["properties"].items()}
        strict |= {"properties": properties, "required": list(properties), "additionalProperties": False}
    return strict


def _keywords(schema: Json) -> Json:
    """Keeps the constraints that strict mode enforces, and moves the others into the description."""
    kept: Json = {}
    hints: Json = {}
    for name, value in schema.items():
        if (
            name in _KEPT
            or (name == "format" and value in _FORMATS)
            or (name == "pattern" and not _LOOKAROUND.search(value))
        ):
            kept[name] = value
        elif name not in _REBUILT and name not in _DROPPED:
            hints[name] = value
    if hints:
        kept["description"] = (
            f"{kept.get('description', '')} {json.dumps(hints, ensure_ascii=False)}".lstrip()
        )
    return kept
