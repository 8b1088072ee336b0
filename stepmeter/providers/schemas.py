"""Fits a JSON Schema to what providers can enforce, and says so when they cannot."""

import json
import re
from collections.abc import Iterator
from contextlib import suppress
from graphlib import CycleError, TopologicalSorter
from typing import Any

from stepmeter.core.messages import Tool
from stepmeter.core.requests import Api, OutputSchema
from stepmeter.providers.lenient import Json, as_object, as_objects, decode_first, parsed

ROOT_CHOICES = ("anyOf", "oneOf", "allOf", "not")
"""OpenAI and Anthropic refuse these at the root of a tool's schema."""

_KEPT = {"type", "enum", "const", "title", "description", "minItems", "maxItems", "multipleOf"}
_KEPT |= {"minimum", "maximum", "exclusiveMinimum", "exclusiveMaximum"}
_REBUILT = {"$defs", "$ref", "additionalProperties", "anyOf", "items", "oneOf", "properties", "required"}
_DROPPED = {"$schema", "discriminator"}
_INEXPRESSIBLE = {"allOf", "definitions", "if", "not", "patternProperties", "prefixItems"}
_FORMATS = ("date-time", "time", "date", "duration", "email", "hostname", "ipv4", "ipv6", "uuid")
_LOOKAROUND = re.compile(r"\(\?<?[=!]")
_REFERENCE = re.compile(r'"\$ref": "#(?:/\$defs/)?([^"]*)"')
_THINKING = re.compile(r"</(\w+:)?(think|thinking|thought|reasoning)>|\[/THINK\]|◁/think▷")
_OBJECT_START = re.compile(r'\{\s*"')
_FENCE = re.compile(r"^[ \t]*+```(\w*+)[^\S\n]*+$", re.MULTILINE)
_MAX_OBJECT_LEVELS = 10
_UNFIT = (AssertionError, AttributeError, RecursionError, TypeError, ValueError)
"""A schema raises these if it is inexpressible, has a keyword of the wrong type, or chains many `$ref`s."""


def with_object_root(schema: Json) -> Json:
    """Pydantic gives a recursive model a bare `$ref` as its root, which no provider takes."""
    name = str(schema.get("$ref", "")).removeprefix("#/$defs/")
    if root := as_object(as_object(schema.get("$defs")).get(name)):
        return root | {key: value for key, value in schema.items() if key != "$ref"}
    return schema


def openai_format(output: OutputSchema) -> Json:
    """Strict where strict mode can express the schema."""
    schema = with_object_root(output.json_schema)
    strict = openai_schema(schema)
    name = re.sub(r"[^A-Za-z0-9_-]", "_", output.name)[:64] or "output"
    return {"name": name, "schema": strict or schema, "strict": strict is not None}


def tool_schema(tool: Tool, api: Api) -> Json | None:
    """None for a strict tool that the API cannot enforce."""
    # OpenAI refuses an object schema without `properties`.
    schema = with_object_root(tool.parameters)
    schema = schema | {"properties": schema.get("properties", {})}
    if not tool.strict:
        return schema
    if not schema.keys().isdisjoint(ROOT_CHOICES):
        return None
    return anthropic_schema(schema) if api == "messages" else openai_schema(schema)


def openai_schema(given: Json) -> Json | None:
    """None if OpenAI cannot enforce it."""
    with suppress(*_UNFIT):
        schema = _strict(given)
        nodes = list(_nodes(schema))
        properties = [name for node in nodes for name in node.get("properties", ())]
        enums = [node["enum"] for node in nodes if "enum" in node]
        values = [value for enum in enums for value in enum]
        texts = [*properties, *values, *schema.get("$defs", ()), *(node.get("const", "") for node in nodes)]
        fits = (
            len(properties) <= 5000
            and len(values) <= 1000
            and sum(len(str(text)) for text in texts) <= 120_000
            and all(len(enum) <= 250 or sum(len(str(value)) for value in enum) <= 15_000 for enum in enums)
            and _depth(schema, schema.get("$defs", {}), {}) <= _MAX_OBJECT_LEVELS
        )
        return schema if fits else None
    return None


def anthropic_schema(schema: Json) -> Json | None:
    """None if Anthropic cannot enforce it."""
    from anthropic import transform_schema

    with suppress(*_UNFIT):
        # The SDK would close an open object such as dict[str, int], so that `{}` became its only value.
        _strict(schema)
        if _is_recursive(schema):
            return None
        nodes = list(_nodes(schema))
        optional = sum(
            len(node.get("properties", {}).keys() - set(node.get("required", ()))) for node in nodes
        )
        unions = sum(
            "anyOf" in node or "oneOf" in node or isinstance(node.get("type"), list) for node in nodes
        )
        return transform_schema(schema) if optional <= 24 and unions <= 16 else None
    return None


def _children(schema: Json) -> list[Json]:
    properties = as_object(schema.get("properties")).values()
    return as_objects([*properties, schema.get("items"), *schema.get("anyOf", ()), *schema.get("oneOf", ())])


def _nodes(schema: Json) -> Iterator[Json]:
    yield schema
    for child in (*_children(schema), *schema.get("$defs", {}).values()):
        yield from _nodes(child)


def _depth(schema: Json, definitions: Json, known: dict[str, int]) -> int:
    """How many objects lie inside one another. A recursive reference counts once."""
    if "$ref" not in schema:
        below = (_depth(child, definitions, known) for child in _children(schema))
        return ("properties" in schema) + max(below, default=0)
    name = schema["$ref"].removeprefix("#/$defs/")
    if name not in known:
        known[name] = 0
        known[name] = _depth(definitions.get(name, {}), definitions, known)
    return known[name]


def instruction(output: OutputSchema) -> str:
    """Asks in words for what the API cannot be made to enforce."""
    schema = json.dumps(output.json_schema, ensure_ascii=False)
    return (
        f"Answer with one JSON value, with no code fence or other text, that fits this JSON Schema: {schema}"
    )


def json_in(text: str, output: OutputSchema) -> str:
    """The JSON of an answer that wraps it in thinking, a code fence or prose. Failing that, the answer."""
    if parsed(text) is not None:
        return text
    # Any of the tags may be the end of the thinking, or be quoted in the answer.
    starts = [tag.end() for tag in _THINKING.finditer(text)][:5]
    if not starts and text.lstrip().lower().startswith(("<think", "[think]")):
        return text  # A draft in unfinished thinking is no answer.
    opening, closing = "[]" if output.json_schema.get("type") == "array" else "{}"
    rests = [text[start:] for start in starts or [0]]
    if text.lstrip().startswith("```"):
        rests.insert(0, text)
    last = rests[-1]
    candidates = [each for rest in rests for each in (rest, *reversed(_code_blocks(rest)))]
    candidates += [last[last.find(opening) : last.rfind(closing) + 1], _last_object(last)]
    return next((each.strip() for each in candidates if parsed(each) is not None), text)


def _code_blocks(text: str) -> list[str]:
    blocks, start = [], None
    for fence in _FENCE.finditer(text):
        if start is None:
            start = fence.end()
        elif not fence[1]:  # A closing fence names no language.
            blocks.append(text[start : fence.start()])
            start = None
    return blocks


def _last_object(text: str) -> str:
    """Empty if any object is broken, because a part of it could pass for the answer."""
    last, at = "", 0
    while start := _OBJECT_START.search(text, at):
        try:
            _, at = decode_first(text, start.start())
        except (ValueError, RecursionError):
            return ""
        last = text[start.start() : at]
    return last


def _is_recursive(schema: Json) -> bool:
    definitions = {**as_object(schema.get("$defs")), "": schema}
    references = {name: _REFERENCE.findall(json.dumps(body)) for name, body in definitions.items()}
    try:
        TopologicalSorter(references).prepare()
    except CycleError:
        return True
    return False


def _strict(schema: Any) -> Json:
    """The schema with every object closed and every property required. It raises if that loses answers."""
    if not isinstance(schema, dict) or not _INEXPRESSIBLE.isdisjoint(schema):
        raise ValueError("Strict mode cannot express this.")
    if schema.keys().isdisjoint({"type", "anyOf", "oneOf", "$ref"}):
        raise ValueError("Strict mode cannot express this.")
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
            raise ValueError("Strict mode cannot express this.")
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
