"""Adapts a request to its host, in the ways that do not depend on the API's format."""

import json
import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from stepmeter.core.messages import Message, Tool, ToolCall
from stepmeter.core.requests import DEFAULT_MAX_TOKENS, ChatRequest
from stepmeter.core.text import digest
from stepmeter.providers.lenient import Json, as_count, as_object
from stepmeter.providers.models import effort_for
from stepmeter.providers.schemas import (
    ROOT_CHOICES,
    anthropic_schema,
    instruction,
    tool_schema,
    with_object_root,
)
from stepmeter.providers.target import Target

LIMIT_FIELDS = ("max_tokens", "max_completion_tokens", "max_output_tokens")

_CALL_IDS = {
    "messages": re.compile(r"[A-Za-z0-9_-]+"),
    "responses": re.compile(r".{1,64}"),
    "chat_completions": re.compile(r".{0,40}"),
}
_MISTRAL_MODEL = re.compile("mi[sx]tral|(code|dev|mini|magi)stral|pixtral", re.IGNORECASE)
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
    marker = _cache_marker(target)
    if request.cache and marker:
        messages[-1] = replace(messages[-1], cache=True)
        if system:
            messages.insert(0, Message("system", system, cache=True))
            system = None
    marked = [at for at, message in enumerate(messages) if message.cache and marker]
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
        yield replace(message, tool_calls=calls, tool_call_id=latest.get(message.tool_call_id))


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


def _cache_marker(target: Target) -> Json:
    """Other models cache a repeated prefix unasked, or not at all, and their hosts may refuse a marker."""
    api = target.config.api
    if api == "messages" or (api == "chat_completions" and "claude" in target.model):
        return {"cache_control": {"type": "ephemeral"}}
    return (
        {"prompt_cache_breakpoint": {"mode": "explicit"}} if _TAKES_BREAKPOINTS.search(target.model) else {}
    )


def marked(target: Target, message: Message, parts: list[Json]) -> list[Json]:
    """The message's parts, with its cache marker on the last. A thinking block cannot bear one."""
    if not (message.cache and parts) or "thinking" in parts[-1].get("type", ""):
        return parts
    return [*parts[:-1], parts[-1] | _cache_marker(target)]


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


def call_id(target: Target, given_id: str | None) -> str:
    """Another provider's id may hold characters that this one refuses, or too many."""
    other, api = given_id or "", target.config.api
    if api == "chat_completions" and is_mistral(target):
        return other if re.fullmatch("[A-Za-z0-9]{9}", other) else digest(other)[:9]
    takes_any = api == "chat_completions" and not target.is_on("openai", "azure")
    return other if takes_any or _CALL_IDS[api].fullmatch(other) else f"call_{digest(other)}"


def called(call: ToolCall) -> Json:
    return {"name": call.name, "arguments": json.dumps(call.arguments or {}, ensure_ascii=False)}


def text_of(message: Message) -> str:
    """OpenAI's APIs have no flag for a tool's error."""
    return f"Error: {message.content}" if message.is_error and message.role == "tool" else message.content


def is_mistral(target: Target) -> bool:
    return bool(_MISTRAL_MODEL.search(target.model)) or target.is_on("mistral")


def options_for(provider: str, request: ChatRequest) -> Any:
    """As in a model id, the case of the provider's name does not matter."""
    return next((given for name, given in request.provider_options.items() if name.lower() == provider), {})


def usual_limit(options: Json) -> int:
    """Thinking counts against the limit, and Anthropic refuses one that is not above the thinking budget."""
    return DEFAULT_MAX_TOKENS + (as_count(as_object(options.get("thinking")).get("budget_tokens")) or 0)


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


def is_inline(url: str) -> bool:
    return url[:5].lower() == "data:"


def given(**fields: object) -> Json:
    return {name: value for name, value in fields.items() if value is not None}
