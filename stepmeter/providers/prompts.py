"""Adapts a request to its host, in the ways that do not depend on the API's format."""

import re
from dataclasses import replace
from typing import Literal

from stepmeter.core.messages import Message, Tool
from stepmeter.core.requests import ChatRequest
from stepmeter.providers.lenient import Json
from stepmeter.providers.schemas import anthropic_schema, instruction, with_object_root
from stepmeter.providers.target import Target

_MAX_CACHE_MARKERS = 4
_TAKES_BREAKPOINTS = re.compile(r"gpt-(5\.[6-9]|[6-9])")


def adapted(target: Target, request: ChatRequest) -> ChatRequest:
    """Keeps `output` only where the host can enforce it, and cache markers only where it takes them."""
    if request.output and not _enforces(target, with_object_root(request.output.json_schema)):
        asked = "\n\n".join(filter(None, (request.system, instruction(request.output))))
        request = replace(request, system=asked, output=None)
    if not request.cache and not any(message.cache for message in request.messages):
        return request
    system, messages = request.system, list(request.messages)
    style = _cache_style(target)
    if request.cache and style:
        messages[-1] = replace(messages[-1], cache=True)
        if system:
            messages.insert(0, Message("system", system, cache=True))
            system = None
    marked = [at for at, message in enumerate(messages) if message.cache and style]
    # The first marker ends what most calls share, and the last ones are what the next turn reads.
    kept = {*marked[:1], *marked[1 - _MAX_CACHE_MARKERS :]}
    messages = [replace(message, cache=at in kept) for at, message in enumerate(messages)]
    return replace(request, system=system, messages=messages)


def _enforces(target: Target, schema: Json) -> bool:
    mode = target.config.structured_output
    if mode == "prompt" or (mode is None and target.is_on("deepseek")):
        return False
    if target.config.api == "messages":
        return anthropic_schema(schema) is not None
    return schema.get("type") == "object"


def _cache_style(target: Target) -> Literal["anthropic", "openai"] | None:
    """Other models cache a repeated prefix unasked, or not at all, and their hosts may refuse a marker."""
    if target.config.api == "messages":
        return "anthropic"
    if target.config.api == "chat_completions" and "claude" in target.model:
        return "anthropic"
    return "openai" if _TAKES_BREAKPOINTS.search(target.model) else None


def marked(target: Target, message: Message, parts: list[Json]) -> list[Json]:
    """The message's parts, with its cache marker on the last."""
    if not message.cache or not parts:
        return parts
    if _cache_style(target) == "anthropic":
        return [*parts[:-1], parts[-1] | {"cache_control": {"type": "ephemeral"}}]
    return [*parts[:-1], parts[-1] | {"prompt_cache_breakpoint": {"mode": "explicit"}}]


def function(tool: Tool, schema_field: str = "parameters") -> Json:
    # OpenAI refuses an object schema without `properties`.
    schema = with_object_root(tool.parameters)
    schema = schema | {"properties": schema.get("properties", {})}
    return {"name": tool.name, "description": tool.description, schema_field: schema}


def is_inline(url: str) -> bool:
    return url[:5].lower() == "data:"


def given(**fields: object) -> Json:
    return {name: value for name, value in fields.items() if value is not None}
