"""The Chat Completions API, as OpenAI and the hosts compatible with it speak it."""

import json
from typing import Any

from stepmeter.core.messages import Image, Message
from stepmeter.core.requests import ChatAnswer, ChatRequest, FinishReason
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_object, as_objects, as_text
from stepmeter.providers.options import merged, options_for
from stepmeter.providers.schemas import instruction, openai_format, with_object_root
from stepmeter.providers.target import Reply, Target
from stepmeter.providers.tokens import measure_chat
from stepmeter.providers.turns import chat_answer, native_parts, read_tool_calls

_REASONS: dict[str, FinishReason] = {
    "length": "length",
    "max_tokens": "length",
    "model_length": "length",
    "content_filter": "content_filter",
    "safety": "content_filter",
    "refusal": "refusal",
}
_FAILED_REASONS = ("error", "insufficient_system_resource")
_OPAQUE_FIELDS = ("reasoning", "reasoning_content", "reasoning_details", "extra_content", "thought_signature")


def request_body(target: Target, request: ChatRequest, stream: bool) -> Json:
    body: Json = {"model": target.model, "messages": _turns(target, request.messages)}
    system = [request.system] if request.system else []
    if request.output:
        if json_schema := openai_format(request.output):
            body["response_format"] = {"type": "json_schema", "json_schema": json_schema}
        else:
            system.append(instruction(request.output))
    if system:
        body["messages"].insert(0, {"role": "system", "content": "\n\n".join(system)})
    if request.max_tokens is not None:
        usual = "max_completion_tokens" if target.provider == "openai" else "max_tokens"
        body[target.config.max_tokens_field or usual] = request.max_tokens
    if request.tools:
        functions = [
            {
                "name": tool.name,
                "description": tool.description,
                "parameters": with_object_root(tool.parameters),
            }
            for tool in request.tools
        ]
        body["tools"] = [{"type": "function", "function": function} for function in functions]
    if stream:
        body |= {"stream": True, "stream_options": {"include_usage": True}}
    return merged(body, options_for(target.provider, request))


def _turns(target: Target, messages: list[Message]) -> list[Json]:
    turns: list[Json] = []
    # A tool result cannot hold an image here, so its images follow the last result as a user turn.
    images: list[Image] = []
    for message, following in zip(messages, [*messages[1:], None], strict=True):
        if message.role == "tool":
            content = f"Error: {message.content}" if message.is_error else message.content
            turns.append({"role": "tool", "tool_call_id": message.tool_call_id, "content": content})
            images += message.images
            if images and (following is None or following.role != "tool"):
                turns.append({"role": "user", "content": _content("", images)})
                images = []
        elif message.role == "assistant":
            if message.content or message.tool_calls:
                turns.append(_assistant_turn(target, message))
        elif message.content or message.images:
            turns.append({"role": message.role, "content": _content(message.content, message.images)})
    return turns


def _content(text: str, images: list[Image]) -> str | list[Json]:
    if not images:
        return text
    parts: list[Json] = [{"type": "image_url", "image_url": {"url": image.url}} for image in images]
    return [{"type": "text", "text": text}, *parts] if text else parts


def _assistant_turn(target: Target, message: Message) -> Json:
    turn: Json = {"role": "assistant", "content": message.content or None}
    calls = [
        {
            "id": call.id,
            "type": "function",
            "function": {
                "name": call.name,
                "arguments": json.dumps(call.arguments or {}, ensure_ascii=False),
            },
        }
        for call in message.tool_calls
    ]
    for part, opaque in zip([turn, *calls], native_parts(target, message) or [], strict=False):
        part.update(opaque)
    return {**turn, "tool_calls": calls} if calls else turn


def visible_text(content: Any) -> str:
    """Mistral's reasoning models send a list of thinking and text parts."""
    texts = (as_text(part.get("text")) for part in as_objects(content) if part.get("type") == "text")
    return as_text(content) or "".join(texts)


def read_reply(target: Target, body: Json, seed: str) -> Reply[ChatAnswer]:
    measurement = measure_chat(body)
    choice = next(iter(as_objects(body.get("choices"))), {})
    if body.get("error") or choice.get("error") or not (choice.get("message") or choice.get("finish_reason")):
        raise Fault(choice if choice.get("error") else body, usage=measurement.usage)
    given_reason = as_text(choice.get("finish_reason")).lower()
    if given_reason in _FAILED_REASONS:
        raise Fault(f"the answer ended with {given_reason}", "server", usage=measurement.usage)
    reason = _REASONS.get(given_reason, "stop")
    message = as_object(choice.get("message"))
    uses = as_objects(message.get("tool_calls"))
    functions = [(use.get("id"), as_object(use.get("function"))) for use in uses]
    raw = [(call_id, function.get("name"), function.get("arguments")) for call_id, function in functions]
    calls = read_tool_calls(raw, seed, cut_off=reason != "stop")
    opaque = [
        {name: part[name] for name in _OPAQUE_FIELDS if _is_set(part, name)} for part in (message, *uses)
    ]
    text, refusal = visible_text(message.get("content")), as_text(message.get("refusal"))
    return Reply(
        chat_answer(target, text, calls, reason, refusal, opaque if any(opaque) else None), measurement
    )


def _is_set(part: Json, name: str) -> bool:
    if name == "reasoning" and part.get("reasoning_details"):
        return False  # OpenRouter sends the same words in both.
    # DeepSeek wants `reasoning_content` back even when it is empty.
    return bool(part.get(name)) or (name == "reasoning_content" and part.get(name) == "")
