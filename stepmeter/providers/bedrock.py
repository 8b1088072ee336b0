"""Bedrock's Converse and InvokeModel. Only the SDKs' callers use them.

A reply's own name for its model is passed over, because the price depends on the prefix of the id in the
path, such as `eu.` or `global.`.
"""

import re
import struct
import zlib
from base64 import b64decode
from collections.abc import Iterator, Mapping
from dataclasses import replace

from stepmeter.core.requests import Usage
from stepmeter.core.text import label
from stepmeter.providers.anthropic_messages import MessageAssembly
from stepmeter.providers.endings import names_failure
from stepmeter.providers.failures import Fault, is_error
from stepmeter.providers.lenient import (
    Json,
    as_count,
    as_object,
    as_objects,
    as_text,
    parsed,
    update,
    updated,
)
from stepmeter.providers.streams import Assembly, EventParser
from stepmeter.providers.target import Measurement
from stepmeter.providers.tokens import extracted, measure_chat, measure_embeddings, measure_message

_METRICS = "amazon-bedrock-invocationMetrics"
_COUNT_HEADERS = {
    "inputTokenCount": "x-amzn-bedrock-input-token-count",
    "outputTokenCount": "x-amzn-bedrock-output-token-count",
    "cacheReadInputTokenCount": "x-amzn-bedrock-cache-read-input-token-count",
    "cacheWriteInputTokenCount": "x-amzn-bedrock-cache-write-input-token-count",
}
# Where the makers of models put a piece of an answer, at any depth of a chunk.
_ANSWER_FIELDS = {
    *("text", "generation", "completion", "outputText", "content"),
    *("input", "arguments", "reasoning", "reasoning_content", "redactedContent"),
}
_PRELUDE = struct.Struct(">III")
_SHORTEST_FRAME = _PRELUDE.size + 4
_STRING = 7
# By a header's type. The values of the two other types begin with their length.
_VALUE_BYTES = {0: 0, 1: 0, 2: 1, 3: 2, 4: 4, 5: 8, 8: 8, 9: 16}


def holds_converse_answer(body: Json) -> bool:
    """A guardrail's edit and a filter's stop are answers too."""
    has_ended = body.get("stopReason") or as_object(body.get("output")).get("message")
    return bool(has_ended) and not names_failure(body.get("stopReason"))


def measure_converse(body: Json) -> Measurement:
    counts = as_object(body.get("usage"))
    # Nova's own replies have the cache counts under longer names.
    shortened = {name.replace("TokenCount", "Tokens"): count for name, count in counts.items()}
    router = as_object(as_object(body.get("trace")).get("promptRouter"))
    model = label(as_text(router.get("invokedModelId"))) or None
    return replace(extracted("aws", updated(shortened, counts)), response_model=model)


class ConverseAssembly(Assembly):
    def __init__(self) -> None:
        self._body: Json = {}

    def add(self, event: Json) -> str:
        _count_answer(self, event.get("contentBlockDelta"))
        self.has_opaque_content |= bool(as_object(event.get("contentBlockStart")).get("start"))
        for name in event.keys() & {"messageStop", "metadata"}:
            update(self._body, as_object(event[name]))
        self.finished = bool(self._body.get("stopReason"))
        # The counts come after `messageStop`.
        self.has_final_counts = self.ended = self.finished and "usage" in self._body
        return ""

    def body(self) -> Json:
        return self._body


def counts_in_headers(headers: Mapping[str, str]) -> Json:
    """InvokeModel's counts, in the form that they have in a stream's last chunk."""
    counts = {name: headers[header] for name, header in _COUNT_HEADERS.items() if header in headers}
    return {_METRICS: counts} if counts else {}


def holds_invoke_answer(body: Json) -> bool:
    """Each maker has its own form, and Bedrock turns a model's failure into an HTTP error."""
    reasons = (body.get("stop_reason"), body.get("stopReason"))
    return bool(body) and not is_error(body) and not names_failure(*reasons)


def measure_invoke(body: Json) -> Measurement:
    """Bedrock's counts are what it bills. The maker's own fill in what they leave out."""
    counts = as_object(body.get("usage"))
    if "inputTokens" in counts:
        makers = measure_converse(body)
    else:
        makers = measure_message(body) if body.get("type") == "message" else measure_chat(body)
    uncached, said, read, written = (as_count(as_object(body.get(_METRICS)).get(n)) for n in _COUNT_HEADERS)
    usage = makers.usage
    # Claude's own counts are whole, and those of a compaction are only there.
    if uncached is not None and not counts.get("iterations"):
        # OpenAI's form counts the cache inside the prompt.
        is_included = uncached == usage.input_tokens
        read, written = read or usage.cache_read_tokens or 0, written or usage.cache_write_tokens or 0
        asked = uncached if is_included else uncached + read + written
        said = (usage.output_tokens or 0) if said is None else said
        usage = Usage(asked, said, read, written, usage.reasoning_tokens or 0)
    return replace(makers, usage=usage, response_model=None)


def measure_invoke_embeddings(body: Json) -> Measurement:
    tokens = as_object(body.get(_METRICS)).get("inputTokenCount") or body.get("inputTextTokenCount")
    return measure_embeddings({"usage": {"input_tokens": tokens}})


class InvokeAssembly(Assembly):
    """Each chunk wraps an event in the form of the model's maker. Bedrock adds its counts to the last."""

    def __init__(self) -> None:
        self._claude: MessageAssembly | None = None
        self._body: Json = {}

    def add(self, event: Json) -> str:
        try:
            chunk = as_object(parsed(b64decode(as_text(as_object(event.get("chunk")).get("bytes")))))
        except ValueError:
            raise Fault("a chunk of the stream is not base64", "server") from None
        if is_error(chunk):
            raise Fault(chunk)
        if chunk.get("type") == "message_start":
            self._claude = MessageAssembly()
        if claude := self._claude:
            claude.add(chunk)
            self.streamed_bytes, self.has_opaque_content = claude.streamed_bytes, claude.has_opaque_content
            self.finished, self.has_final_counts = claude.finished, claude.has_final_counts
            self.ended = claude.ended
        else:
            _count_answer(self, chunk)
            for part in (chunk, chunk.get("messageStop"), chunk.get("metadata")):  # The last two are Nova's.
                update(self._body, as_object(part))
        if _METRICS in chunk:
            self._body[_METRICS] = chunk[_METRICS]
            self.finished = self.has_final_counts = self.ended = True
        return ""

    def body(self) -> Json:
        return (self._claude.body() if self._claude else {}) | self._body


def _count_answer(stream: Assembly, event: object) -> None:
    waiting = [as_object(event)]
    while waiting:
        for name, value in waiting.pop().items():
            if name in _ANSWER_FIELDS:
                stream.counted(value)
            waiting += [value] if isinstance(value, dict) else as_objects(value)


class AmazonFrames(EventParser):
    """Amazon's binary event stream. botocore has a parser for it, but a user of Bedrock need not have that.

    A frame is its length, its headers' length and a checksum; then the headers, the payload and a checksum.
    Each event is yielded as the SDKs show it: its payload under its name.
    """

    start = re.compile(rb"(?=[\x00\x01])")
    is_text = False

    def _end_of_event(self, searched: int) -> int | None:
        length = max(int.from_bytes(self.rest[:4]), _SHORTEST_FRAME)
        return length if len(self.rest) >= length else None

    def _read(self, event: bytes) -> Iterator[Json]:
        if zlib.crc32(event[:-4]) != int.from_bytes(event[-4:]):
            raise Fault("a frame of the stream is damaged", "server")
        payload_at = _PRELUDE.size + _PRELUDE.unpack_from(event)[1]
        headers, payload = _text_headers(event[_PRELUDE.size : payload_at]), parsed(event[payload_at:-4])
        if headers.get(":message-type") in ("exception", "error"):
            code = headers.get(":exception-type") or headers.get(":error-code")
            raise Fault({"type": code, "message": headers.get(":error-message")} | as_object(payload))
        yield {headers.get(":event-type", ""): as_object(payload)}


def _text_headers(block: bytes) -> dict[str, str]:
    headers, at = {}, 0
    while at < len(block):
        name = block[at + 1 : at + 1 + block[at]]
        at += 1 + len(name)
        kind, at = int.from_bytes(block[at : at + 1]), at + 1
        if (size := _VALUE_BYTES.get(kind)) is None:
            size, at = int.from_bytes(block[at : at + 2]), at + 2
        if kind == _STRING:
            headers[name.decode(errors="replace")] = block[at : at + size].decode(errors="replace")
        at += size
    return headers
