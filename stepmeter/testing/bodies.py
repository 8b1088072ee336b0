"""A scripted reply as each API would send it in one piece."""

import base64
import hashlib
import json
import math
import secrets
import struct
import time
from typing import Any

from stepmeter.core.messages import ToolCall
from stepmeter.core.requests import FinishReason, Usage
from stepmeter.testing.replies import Answer, Failure, ProviderRequest

Json = dict[str, Any]

_CHAT_REASONS = {"refusal": "stop", "pause": "stop"}
_INCOMPLETE_REASONS = {"length": "max_output_tokens", "content_filter": "content_filter", "pause": "steered"}
_MESSAGES_REASONS = {
    "stop": "end_turn",
    "tool_calls": "tool_use",
    "length": "max_tokens",
    "refusal": "refusal",
    "content_filter": "refusal",
    "pause": "pause_turn",
}
_ERROR_TYPES = {
    401: "authentication_error",
    402: "billing_error",
    403: "permission_error",
    404: "not_found_error",
    429: "rate_limit_error",
    529: "overloaded_error",
}


def answer_body(request: ProviderRequest, answer: Answer) -> Json:
    usage = answer.usage or estimated_usage(request, answer)
    body = _BODIES[request.api](request, answer, usage)
    if usage.total_tokens is None:
        del body["usage"]
    return {**body, "model": answer.model or request.model}


def failure_body(failure: Failure, *, anthropic: bool) -> Json:
    usual = "api_error" if failure.status >= 500 else "invalid_request_error"
    error = {"type": failure.type or _ERROR_TYPES.get(failure.status, usual), "message": failure.message}
    if not anthropic:
        return {"error": {**error, "param": None, "code": failure.code}}
    details = {"details": {"error_code": failure.code}} if failure.code else {}
    return {"type": "error", "error": {**error, **details}, "request_id": _id("req_")}


def _id(prefix: str) -> str:
    return prefix + secrets.token_hex(12)


def estimated_usage(request: ProviderRequest, answer: Answer) -> Usage:
    asked = sum(
        len(str(request.body.get(name, "")))
        for name in ("system", "instructions", "input", "messages", "contents")
    )
    said = len(answer.text) + len(answer.refusal or "") + sum(len(_arguments(c)) for c in answer.tool_calls)
    reasoning = len(answer.thinking or "") // 4
    return Usage(asked // 4 + 1, said // 4 + 1 + reasoning, reasoning_tokens=reasoning)


def _finish_reason(answer: Answer) -> FinishReason:
    return answer.finish_reason or (
        "refusal" if answer.refusal else "tool_calls" if answer.tool_calls else "stop"
    )


def _refusal(answer: Answer) -> str | None:
    return answer.refusal or ("I cannot help with that." if answer.finish_reason == "refusal" else None)


def _arguments(call: ToolCall) -> str:
    return '{"cut": "of' if call.arguments is None else json.dumps(call.arguments)


def _openai_usage(usage: Usage, asked: str, said: str) -> Json:
    cache = {
        "cached_tokens": usage.cache_read_tokens or 0,
        "cache_write_tokens": usage.cache_write_tokens or 0,
    }
    return {
        f"{asked}_tokens": usage.input_tokens,
        f"{asked}_tokens_details": cache,
        f"{said}_tokens": usage.output_tokens,
        f"{said}_tokens_details": {"reasoning_tokens": usage.reasoning_tokens or 0},
        "total_tokens": usage.total_tokens,
    }


def _chat_completion(request: ProviderRequest, answer: Answer, usage: Usage) -> Json:
    message: Json = {"role": "assistant", "content": answer.text or None, "refusal": _refusal(answer)}
    if answer.thinking is not None:
        message["reasoning_content"] = answer.thinking
    for call in answer.tool_calls:
        function = {"name": call.name, "arguments": _arguments(call)}
        message.setdefault("tool_calls", []).append({"id": call.id, "type": "function", "function": function})
    reason = _finish_reason(answer)
    return {
        "id": _id("chatcmpl-"),
        "object": "chat.completion",
        "created": int(time.time()),
        "choices": [{"index": 0, "message": message, "finish_reason": _CHAT_REASONS.get(reason, reason)}],
        "usage": _openai_usage(usage, "prompt", "completion"),
    }


def _response(request: ProviderRequest, answer: Answer, usage: Usage) -> Json:
    output: list[Json] = []
    if answer.thinking is not None:
        summary = [{"type": "summary_text", "text": answer.thinking}]
        output.append(
            {"type": "reasoning", "id": _id("rs_"), "summary": summary, "encrypted_content": _id("")}
        )
    parts: list[Json] = (
        [{"type": "output_text", "text": answer.text, "annotations": []}] if answer.text else []
    )
    if refusal := _refusal(answer):
        parts.append({"type": "refusal", "refusal": refusal})
    if parts:
        item = {"type": "message", "id": _id("msg_"), "status": "completed"}
        output.append({**item, "role": "assistant", "content": parts})
    for call in answer.tool_calls:
        item = {"type": "function_call", "id": _id("fc_"), "status": "completed"}
        output.append({**item, "call_id": call.id, "name": call.name, "arguments": _arguments(call)})
    incomplete = _INCOMPLETE_REASONS.get(_finish_reason(answer))
    return {
        "id": _id("resp_"),
        "object": "response",
        "created_at": int(time.time()),
        "status": "incomplete" if incomplete else "completed",
        "incomplete_details": {"reason": incomplete} if incomplete else None,
        "error": None,
        "output": output,
        "parallel_tool_calls": True,
        "tool_choice": "auto",
        "tools": [],
        "usage": _openai_usage(usage, "input", "output"),
    }


def _message(request: ProviderRequest, answer: Answer, usage: Usage) -> Json:
    content: list[Json] = []
    if answer.thinking is not None:
        content.append({"type": "thinking", "thinking": answer.thinking, "signature": _id("")})
    if answer.text:
        content.append({"type": "text", "text": answer.text})
    for call in answer.tool_calls:
        content.append({"type": "tool_use", "id": call.id, "name": call.name, "input": call.arguments or {}})
    read, written = usage.cache_read_tokens or 0, usage.cache_write_tokens or 0
    refusal = _refusal(answer)
    return {
        "id": _id("msg_"),
        "type": "message",
        "role": "assistant",
        "content": content,
        "stop_reason": _MESSAGES_REASONS[_finish_reason(answer)],
        "stop_sequence": None,
        "stop_details": {"type": "refusal", "explanation": refusal} if refusal else None,
        "usage": {
            "input_tokens": None if usage.input_tokens is None else usage.input_tokens - read - written,
            "cache_read_input_tokens": read,
            "cache_creation_input_tokens": written,
            "output_tokens": usage.output_tokens,
            "output_tokens_details": {"thinking_tokens": usage.reasoning_tokens or 0},
        },
    }


def _embeddings(request: ProviderRequest, answer: Answer, usage: Usage) -> Json:
    texts = request.body.get("input", [])
    dimensions = request.body.get("dimensions") or 1536
    data = []
    for index, text in enumerate(texts if isinstance(texts, list) else [texts]):
        # Equal texts get equal vectors, of length one like the real ones.
        noise = struct.unpack(f"{dimensions}b", hashlib.shake_128(ascii(text).encode()).digest(dimensions))
        length = math.hypot(*noise) or 1
        vector: list[float] | str = [value / length for value in noise]
        if request.body.get("encoding_format") == "base64":
            vector = base64.b64encode(struct.pack(f"<{dimensions}f", *vector)).decode()
        data.append({"object": "embedding", "index": index, "embedding": vector})
    counts = {"prompt_tokens": usage.input_tokens, "total_tokens": usage.input_tokens}
    return {"object": "list", "data": data, "usage": counts}


_BODIES = {
    "chat_completions": _chat_completion,
    "responses": _response,
    "messages": _message,
    "embeddings": _embeddings,
}
