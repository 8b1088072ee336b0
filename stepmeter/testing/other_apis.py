"""A scripted answer as the APIs that steps do not call would send it.

They are OpenAI's for images and sound, Gemini's and Bedrock's. InvokeModel answers as Claude does.
"""

import base64
import email
import json
import re
import struct
import zlib
from collections.abc import Callable, Iterator
from dataclasses import replace
from email.policy import HTTP

from stepmeter.core.requests import Usage
from stepmeter.testing.bodies import Json, answer_body, estimated_usage
from stepmeter.testing.events import Event, Written, message_events, words_in
from stepmeter.testing.http_server import Exchange
from stepmeter.testing.replies import Answer, Failure, ProviderRequest

_FRAMES = {"content-type": "application/vnd.amazon.eventstream"}
_GEMINI_REASONS = {"length": "MAX_TOKENS", "content_filter": "SAFETY"}
_CONVERSE_REASONS = {"length": "max_tokens", "content_filter": "content_filtered"}
_AMAZON_ERRORS = {
    400: "Validation",
    401: "AccessDenied",
    403: "AccessDenied",
    404: "ResourceNotFound",
    429: "Throttling",
    503: "ServiceUnavailable",
}


def form_of(exchange: Exchange) -> Json:
    """The fields of a multipart body, with its files as bytes. It is empty for any other body."""
    kind = exchange.headers.get("content-type", "")
    if not kind.startswith("multipart/"):
        return {}
    form = email.message_from_bytes(f"content-type: {kind}\r\n\r\n".encode() + exchange.body, policy=HTTP)
    return {
        str(part.get_param("name", header="content-disposition")): (
            part.get_payload(decode=True) if part.get_filename() else part.get_payload()
        )
        for part in form.iter_parts()
    }


def _usage(answer: Answer) -> Json:
    """Only the newer models count tokens, so an answer has none unless it is given some."""
    usage = answer.usage
    return (
        {"usage": {"input_tokens": usage.input_tokens, "output_tokens": usage.output_tokens}} if usage else {}
    )


def _images(request: ProviderRequest, answer: Answer) -> Written:
    image = {"b64_json": base64.b64encode(answer.text.encode()).decode()}
    return {}, {"created": 0, "data": [image] * int(request.body.get("n", 1)), **_usage(answer)}


def _speech(request: ProviderRequest, answer: Answer) -> Written:
    """The answer's text stands in for the sound."""
    return {"content-type": "audio/mpeg"}, (
        Event(word.encode(), has_text=True) for word in words_in(answer.text)
    )


def _transcription(request: ProviderRequest, answer: Answer) -> Written:
    """The sound is taken to last a second for each word of the answer."""
    if request.body.get("response_format") in ("text", "srt", "vtt"):
        return {"content-type": "text/plain"}, answer.text.encode()
    duration = {"usage": {"type": "duration", "seconds": len(answer.text.split())}}
    return {}, {"text": answer.text, **(_usage(answer) or duration)}


def amazon_error_type(failure: Failure) -> str:
    name = failure.type or f"{_AMAZON_ERRORS.get(failure.status, 'InternalServer')}Exception"
    return f"{name}:http://internal.amazon.com/coral/com.amazon.bedrock/"


def amazon_frame(name: str, payload: Json, kind: str = "event") -> bytes:
    """One frame of Amazon's binary event stream. `kind` may also be "exception"."""
    fields = {f":{kind}-type": name, ":content-type": "application/json", ":message-type": kind}
    headers = b"".join(
        struct.pack(f">B{len(field)}sBH", len(field), field.encode(), 7, len(text)) + text.encode()
        for field, text in fields.items()
    )
    data = json.dumps(payload).encode()
    prelude = struct.pack(">II", 16 + len(headers) + len(data), len(headers))
    frame = prelude + struct.pack(">I", zlib.crc32(prelude)) + headers + data
    return frame + struct.pack(">I", zlib.crc32(frame))


def _gemini(request: ProviderRequest, answer: Answer) -> Written:
    usage = answer.usage or estimated_usage(request, answer)
    counts = {
        "promptTokenCount": usage.input_tokens,
        "cachedContentTokenCount": usage.cache_read_tokens,
        "candidatesTokenCount": (usage.output_tokens or 0) - (usage.reasoning_tokens or 0),
        "thoughtsTokenCount": usage.reasoning_tokens,
        "totalTokenCount": usage.total_tokens,
    }

    def reply(parts: list[Json], *, is_last: bool) -> Json:
        reason = {"finishReason": _GEMINI_REASONS.get(answer.finish_reason or "", "STOP")} if is_last else {}
        known = counts if is_last else {"promptTokenCount": usage.input_tokens}
        return {
            "candidates": [{"content": {"role": "model", "parts": parts}, "index": 0, **reason}],
            "usageMetadata": {name: count for name, count in known.items() if count},
            "modelVersion": answer.model or request.model,
        }

    calls: list[Json] = [
        {"functionCall": {"name": call.name, "args": call.arguments}} for call in answer.tool_calls
    ]
    if not request.stream:
        return {}, reply([*([{"text": answer.text}] if answer.text else []), *calls], is_last=True)
    replies = [reply([{"text": word}], is_last=False) for word in words_in(answer.text)]
    replies.append(reply(calls or [{"text": ""}], is_last=True))
    return {}, (
        Event(f"data: {json.dumps(each)}\r\n\r\n".encode(), each is not replies[-1]) for each in replies
    )


def _gemini_embeddings(request: ProviderRequest, answer: Answer) -> Written:
    """Only Vertex's `:predict` counts tokens. Here each text has those of the answer's `usage`."""
    vector, tokens = {"values": [0.6, 0.8]}, answer.usage.input_tokens if answer.usage else 1
    if request.path.endswith(":predict"):
        prediction = {"embeddings": {**vector, "statistics": {"token_count": tokens, "truncated": False}}}
        return {}, {"predictions": [prediction for _ in request.body["instances"]]}
    if "requests" in request.body:
        return {}, {"embeddings": [vector for _ in request.body["requests"]]}
    return {}, {"embedding": vector}


def _converse(request: ProviderRequest, answer: Answer) -> Written:
    usage = answer.usage or estimated_usage(request, answer)
    counts = {f"{name}Tokens": count for name, count in _amazon_counts(usage).items()}
    metadata = {"usage": counts | {"totalTokens": usage.total_tokens or 0}, "metrics": {"latencyMs": 1}}
    reason = _CONVERSE_REASONS.get(
        answer.finish_reason or "", "tool_use" if answer.tool_calls else "end_turn"
    )
    if request.stream:
        return _FRAMES, _converse_events(answer, reason, metadata)
    uses = ({"toolUseId": call.id, "name": call.name, "input": call.arguments} for call in answer.tool_calls)
    content = [*([{"text": answer.text}] if answer.text else []), *({"toolUse": use} for use in uses)]
    return {}, {
        "output": {"message": {"role": "assistant", "content": content}},
        "stopReason": reason,
        **metadata,
    }


def _converse_events(answer: Answer, reason: str, metadata: Json) -> Iterator[Event]:
    def block(name: str, index: int, **fields: Json) -> bytes:
        return amazon_frame(f"contentBlock{name}", {"contentBlockIndex": index, **fields})

    yield Event(amazon_frame("messageStart", {"role": "assistant"}))
    for word in words_in(answer.text):
        yield Event(block("Delta", 0, delta={"text": word}), has_text=True)
    if answer.text:
        yield Event(block("Stop", 0))
    for index, call in enumerate(answer.tool_calls, bool(answer.text)):
        yield Event(block("Start", index, start={"toolUse": {"toolUseId": call.id, "name": call.name}}))
        yield Event(block("Delta", index, delta={"toolUse": {"input": json.dumps(call.arguments)}}))
        yield Event(block("Stop", index))
    yield Event(amazon_frame("messageStop", {"stopReason": reason}) + amazon_frame("metadata", metadata))


def _invoke(request: ProviderRequest, answer: Answer) -> Written:
    counts = _amazon_counts(answer.usage or estimated_usage(request, answer))
    body = answer_body(replace(request, api="messages"), answer)
    if not request.stream:
        names = {name: re.sub("(?=[A-Z])", "-", name).lower() for name in counts}
        return {f"x-amzn-bedrock-{names[name]}-token-count": str(n) for name, n in counts.items()}, body

    def chunk(event: Json) -> Event:
        if event["type"] == "message_stop":
            event["amazon-bedrock-invocationMetrics"] = {f"{name}TokenCount": n for name, n in counts.items()}
        wrapped = {"bytes": base64.b64encode(json.dumps(event).encode()).decode()}
        return Event(amazon_frame("chunk", wrapped), event.get("delta", {}).get("type") == "text_delta")

    return _FRAMES, (chunk(event) for event in message_events(body) if event["type"] != "ping")


def _amazon_counts(usage: Usage) -> dict[str, int]:
    """Amazon counts the cache beside the input."""
    read, written = usage.cache_read_tokens or 0, usage.cache_write_tokens or 0
    counts = {"input": (usage.input_tokens or 0) - read - written, "output": usage.output_tokens or 0}
    return counts | ({"cacheReadInput": read, "cacheWriteInput": written} if read or written else {})


WRITERS: dict[str, Callable[[ProviderRequest, Answer], Written]] = {
    "gemini": _gemini,
    "gemini_embeddings": _gemini_embeddings,
    "converse": _converse,
    "invoke": _invoke,
    "images": _images,
    "speech": _speech,
    "transcription": _transcription,
}
