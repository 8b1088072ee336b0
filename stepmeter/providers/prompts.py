"""Adapts a request to its host, in the ways that do not depend on the API's format."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

from stepmeter.core.messages import Message, Tool
from stepmeter.core.requests import ChatRequest
from stepmeter.providers.lenient import Json
from stepmeter.providers.models import effort_for
from stepmeter.providers.schemas import (
    ROOT_CHOICES,
    anthropic_schema,
    instruction,
    tool_schema,
    with_object_root,
)
from stepmeter.providers.target import Target

_MAX_CACHE_MARKERS = 4
_TAKES_BREAKPOINTS = re.compile(r"gpt-(5\.[6-9]|[6-9])")


def adapted(target: Target, request: ChatRequest) -> ChatRequest:
    """Keeps `output` only where the host can enforce it, and cache markers only where it takes them."""
    request = replace(request, reasoning_effort=effort_for(target.model, request))
    if target.config.api == "messages":
        request = replace(request, messages=list(_with_unique_ids(request.messages)))
    if request.output and not _enforces(target, with_object_root(request.output.json_schema)):
        request = _instructed(replace(request, output=None), instruction(request.output))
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


def _with_unique_ids(messages: list[Message]) -> Iterator[Message]:
    """Some hosts number each turn's calls anew, and Anthropic refuses an id that comes twice."""
    latest: dict[str | None, str] = {}
    for at, message in enumerate(messages):
        for call in message.tool_calls:
            latest[call.id] = f"{call.id}_{at}" if call.id in latest else call.id
        calls = [replace(call, id=latest[call.id]) for call in message.tool_calls]
        is_plain = not calls and message.tool_call_id is None
        yield (
            message
            if is_plain
            else replace(message, tool_calls=calls, tool_call_id=latest.get(message.tool_call_id))
        )


def _instructed(request: ChatRequest, words: str) -> ChatRequest:
    """Many chat templates refuse a second system message."""
    first, *rest = request.messages
    if first.role == "system" and not request.system:
        return replace(request, messages=[replace(first, content=f"{first.content}\n\n{words}"), *rest])
    return replace(request, system="\n\n".join(filter(None, (request.system, words))))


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


def function(target: Target, tool: Tool) -> Json:
    api, description = target.config.api, tool.description
    schema = dict(tool_schema(tool, api) or {})
    is_refused = api != "chat_completions" or target.is_on("openai", "azure")
    if choices := {name: schema.pop(name) for name in ROOT_CHOICES if is_refused and name in schema}:
        description += f"\nThe arguments must also fit: {json.dumps(choices, ensure_ascii=False)}"
    return given(
        name=tool.name,
        description=description,
        **{"input_schema" if api == "messages" else "parameters": schema},
        # Responses takes a tool for strict unless told otherwise.
        strict=tool.strict or (False if api == "responses" else None),
    )


def is_inline(url: str) -> bool:
    return url[:5].lower() == "data:"


def given(**fields: object) -> Json:
    return {name: value for name, value in fields.items() if value is not None}
