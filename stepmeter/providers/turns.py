"""Builds the assistant's turn from a reply, and keeps the provider's own form of it for the way back."""

import copy
from collections.abc import Iterable
from typing import Any

from stepmeter.core.messages import Message, ToolCall
from stepmeter.core.requests import ChatAnswer, FinishReason
from stepmeter.core.text import digest, well_formed
from stepmeter.providers.lenient import Json, as_objects, as_text, portable
from stepmeter.providers.target import Target
from stepmeter.providers.tool_arguments import read_arguments


def read_tool_calls(raw: Iterable[tuple[Any, Any, Any]], seed: object, *, cut_off: bool) -> list[ToolCall]:
    """Reads (id, name, arguments) triples. An empty or repeated id is replaced by one derived from `seed`."""
    calls: dict[str, ToolCall] = {}
    short_seed = ""
    for given_id, name, arguments in raw:
        call_id = well_formed(as_text(given_id))
        if not call_id or call_id in calls:
            short_seed = short_seed or digest(seed)  # Once, because the seed holds the whole request.
            call_id = f"call_{digest(short_seed, len(calls), as_text(name))[:24]}"
        if not isinstance(arguments, dict):
            # Some hosts send nothing for a tool without parameters.
            arguments = read_arguments(as_text(arguments).strip() or ("" if cut_off else "{}"))
        fit = portable(arguments) if isinstance(arguments, dict) else None
        calls[call_id] = ToolCall(call_id, well_formed(as_text(name)), fit)
    return list(calls.values())


def chat_answer(
    target: Target,
    text: str,
    calls: list[ToolCall],
    reason: FinishReason,
    refusal: str,
    native_parts: list[Json] | None,
) -> ChatAnswer:
    """`reason` is "stop" for any ordinary end: hosts disagree on what to call one with tool calls."""
    text = well_formed(text)
    native = portable({"parts": native_parts}) if native_parts else None
    if native:
        _lift_text(native["parts"], text)
        native |= _stamp(target, text, calls)
    if reason == "stop":
        reason = "refusal" if refusal else "tool_calls" if calls else "stop"
    message = Message("assistant", text, tool_calls=calls, native=native)
    return ChatAnswer(message, reason, well_formed(refusal) or None)


def native_parts(target: Target, message: Message) -> list[Json] | None:
    """The provider's own form of the turn, if it came from this provider and has not been edited since."""
    if not message.native:
        return None
    stamp = _stamp(target, message.content, message.tool_calls)
    if any(message.native.get(name) != value for name, value in stamp.items()):
        return None
    parts = copy.deepcopy(as_objects(message.native.get("parts")))
    start = 0
    for holder in _text_holders(parts):
        if isinstance(length := holder.get("text"), int):
            holder["text"] = message.content[start : start + length]
            start += length
    return parts


def _stamp(target: Target, text: str, calls: list[ToolCall]) -> Json:
    content = digest(text, [(call.id, call.name, call.arguments) for call in calls])
    return {"provider": target.provider, "api": target.config.api, "digest": content}


def _lift_text(parts: list[Json], text: str) -> None:
    """Leaves only the length of each visible text, which the message already carries through history."""
    holders = _text_holders(parts)
    texts = [as_text(holder.get("text")) for holder in holders]
    whole = "".join(texts) == text
    for holder, piece in zip(holders, texts, strict=True):
        holder["text"] = len(piece) if whole else piece


def _text_holders(parts: list[Json]) -> list[Json]:
    return [
        holder
        for part in parts
        for holder in (as_objects(part.get("content")) if part.get("type") == "message" else [part])
        if holder.get("type") in ("text", "output_text")
    ]
