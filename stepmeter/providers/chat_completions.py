"""The Chat Completions API, as OpenAI and the hosts compatible with it speak it."""

from dataclasses import replace
from typing import Any

from stepmeter.core.messages import Message
from stepmeter.core.requests import TOOL_MODES, ChatAnswer, ChatRequest
from stepmeter.providers import prompts
from stepmeter.providers.endings import finish_reason, names_failure
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_object, as_objects, as_text
from stepmeter.providers.models import is_openai_reasoner
from stepmeter.providers.schemas import openai_format
from stepmeter.providers.target import Target
from stepmeter.providers.turns import chat_answer, native_parts, read_tool_calls

ENDING_FIELDS = ("finish_reason", "native_finish_reason")
USAGE_OPTIONS = {"include_usage": True}

_OPAQUE_FIELDS = ("reasoning", "reasoning_content", "reasoning_details", "extra_content", "thought_signature")


def request_body(target: Target, request: ChatRequest, stream: bool) -> Json:
    request = prompts.adapted(target, request)
    system = [Message("system", request.system)] if request.system else []
    choice, output = request.tool_choice, request.output
    is_openai = target.provider == "openai" or is_openai_reasoner(target.model)
    limit_field = "max_completion_tokens" if is_openai else "max_tokens"
    body = prompts.given(
        model=target.model,
        messages=_turns(target, [*system, *request.messages]),
        response_format=output and {"type": "json_schema", "json_schema": openai_format(output)},
        **{target.config.max_tokens_field or limit_field: request.max_tokens},
        tools=[{"type": "function", "function": prompts.function(target, tool)} for tool in request.tools]
        or None,
        tool_choice=choice
        if choice in (None, *TOOL_MODES)
        else {"type": "function", "function": {"name": choice}},
        temperature=request.temperature,
        reasoning_effort=request.reasoning_effort,
    )
    if stream:
        body |= {"stream": True, "stream_options": USAGE_OPTIONS}
    return prompts.merged(body, prompts.options_for(target.provider, request))


def _turns(target: Target, messages: list[Message]) -> list[Json]:
    turns: list[Json] = []

    def add(message: Message) -> None:
        if message.role == "user" and turns and turns[-1]["role"] == "tool" and prompts.is_mistral(target):
            turns.append({"role": "assistant", "content": "Done."})  # Mistral refuses a user turn here.
        turns.append({"role": message.role, "content": _content(target, message)})

    # A tool result cannot hold a file here, so its files follow the last result as a user turn.
    files = Message("user")
    for message, following in zip(messages, [*messages[1:], None], strict=True):
        if message.role == "tool":
            add(replace(message, content=prompts.text_of(message), images=[], documents=[]))
            turns[-1]["tool_call_id"] = prompts.call_id(target, message.tool_call_id)
            files.images.extend(message.images)
            files.documents.extend(message.documents)
            if (files.images or files.documents) and (following is None or following.role != "tool"):
                add(files)
                files = Message("user")
        elif message.role == "assistant":
            if message.content or message.tool_calls:
                turns.append(_assistant_turn(target, message))
        elif message.content or message.images or message.documents:
            add(message)
    return turns


def _content(target: Target, message: Message) -> str | list[Json]:
    if not (message.images or message.documents or (message.cache and message.content)):
        return message.content
    parts: list[Json] = [{"type": "text", "text": message.content}] if message.content else []
    parts += [{"type": "image_url", "image_url": {"url": each.url}} for each in message.images]
    parts += [
        {"type": "file", "file": {"filename": each.name, "file_data": each.url}} for each in message.documents
    ]
    return prompts.marked(target, message, parts)


def _assistant_turn(target: Target, message: Message) -> Json:
    turn: Json = {"role": "assistant", "content": _content(target, message) or None}
    calls: list[Json] = [
        {"id": prompts.call_id(target, call.id), "type": "function", "function": prompts.called(call)}
        for call in message.tool_calls
    ]
    native = native_parts(target, message) or []
    for part, opaque in zip([turn, *calls], native, strict=False):
        part.update(opaque)
    if calls and not native and "gemini" in target.model and target.is_on("google", "gemini"):
        # Gemini refuses a call that it did not sign, unless it bears this documented placeholder.
        calls[0]["extra_content"] = {"google": {"thought_signature": "skip_thought_signature_validator"}}
    if calls and target.is_on("deepseek", "moonshot"):
        turn.setdefault("reasoning_content", " ")  # Their thinking models refuse a call without any.
    return {**turn, "tool_calls": calls} if calls else turn


def visible_text(content: Any) -> str:
    """Mistral's reasoning models send a list of thinking and text parts."""
    texts = (as_text(part.get("text")) for part in as_objects(content) if part.get("type") == "text")
    return as_text(content) or "".join(texts)


def holds_answer(body: Json) -> bool:
    return not body.get("error") and any(
        any(value for name, value in as_object(choice.get("message")).items() if name != "role")
        for choice in as_objects(body.get("choices"))
        if not (choice.get("error") or names_failure(*map(choice.get, ENDING_FIELDS)))
    )


def read_answer(target: Target, sent: Json, body: Json) -> ChatAnswer:
    choice = next(iter(as_objects(body.get("choices"))), {})
    if body.get("error") or choice.get("error") or not (choice.get("message") or choice.get("finish_reason")):
        raise Fault(choice if choice.get("error") else body)
    reason = finish_reason(*map(choice.get, ENDING_FIELDS))
    message = as_object(choice.get("message"))
    uses = as_objects(message.get("tool_calls"))
    functions = [(use.get("id"), as_object(use.get("function"))) for use in uses]
    raw = [(given_id, each.get("name"), each.get("arguments")) for given_id, each in functions]
    calls = read_tool_calls(raw, (sent, as_text(body.get("id"))), cut_off=reason != "stop")
    opaque = [
        {name: part[name] for name in _OPAQUE_FIELDS if _is_set(part, name)} for part in (message, *uses)
    ]
    text, refusal = visible_text(message.get("content")), as_text(message.get("refusal"))
    if choice.get("finish_reason") == "tool_calls" and not (calls or text or refusal):
        raise Fault("the answer ended with tool_calls, and holds none", "server")
    return chat_answer(target, text, calls, reason, refusal, opaque if any(opaque) else None)


def _is_set(part: Json, name: str) -> bool:
    if name == "reasoning" and part.get("reasoning_details"):
        return False  # OpenRouter sends the same words in both.
    # DeepSeek wants `reasoning_content` back even when it is empty.
    return bool(part.get(name)) or (name == "reasoning_content" and part.get(name) == "")
