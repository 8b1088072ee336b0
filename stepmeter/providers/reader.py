"""Reads a reply from its bytes, by the same rules whoever made the call."""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Literal

from stepmeter.core.errors import ProviderError
from stepmeter.core.requests import Api, ChatAnswer, Usage
from stepmeter.providers import anthropic_messages, chat_completions, embeddings, responses
from stepmeter.providers.chat_chunks import ChatAssembly
from stepmeter.providers.failures import Fault, provider_error, refusal
from stepmeter.providers.guesses import BYTES_PER_TOKEN
from stepmeter.providers.lenient import Json, as_text, parsed
from stepmeter.providers.streams import Assembly, EventParser
from stepmeter.providers.target import Measurement, Reply, Target
from stepmeter.providers.tokens import as_usd, measure_chat, measure_message, measure_response

ReplyApi = Api | Literal["embeddings"]

MAX_REPLY_BYTES = 256 * 2**20

_READERS: dict[ReplyApi, tuple[Callable[[], Assembly], Callable[[Target, Json, str], Reply[ChatAnswer]]]] = {
    "responses": (responses.ResponseAssembly, responses.read_reply),
    "messages": (anthropic_messages.MessageAssembly, anthropic_messages.read_reply),
    "chat_completions": (ChatAssembly, chat_completions.read_reply),
}
_MEASURES = {"responses": measure_response, "messages": measure_message}
# Told from the bytes, because hosts ignore `stream` and mislabel what they send.
_EVENT_STREAM = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?=(data|error|event|id|retry)?:)")


def http_error(target: Target, status: int, headers: Mapping[str, str], body: bytes) -> ProviderError:
    """What a reply with a status of 300 or more means."""
    return provider_error(target, refusal(status, headers, body))


class ReplyReader:
    """Takes the decompressed body of a reply with a 2xx status: whole JSON, or an event stream."""

    def __init__(self, api: ReplyApi, target: Target, choices: int = 1) -> None:
        """`choices` is how many answers the request asked for."""
        self._api, self._target = api, target
        self._assembly = ChatAssembly() if api == "embeddings" else _READERS[api][0]()
        self._assembly.choices = choices
        self._parser: EventParser | None = None
        self._content = bytearray()
        self._received_bytes = 0
        self._fault: Fault | None = None
        self._from_headers: Json = {}

    @property
    def streamed_bytes(self) -> int:
        """How much text, reasoning and tool arguments a stream has brought. 0 until its first token."""
        return self._assembly.streamed_bytes

    @property
    def is_whole(self) -> bool:
        """Whether a stream has said how its answer ends. The token counts may be still to come."""
        return self._assembly.finished and not self.has_failed

    @property
    def has_failed(self) -> bool:
        # Once the answer is whole, only the provider's own word (a fault with no kind yet) undoes it.
        return self._fault is not None and not (self._assembly.finished and self._fault.kind)

    @property
    def has_ended(self) -> bool:
        """Whether a stream has failed or sent its last event, so that the outcome is settled."""
        return self._fault is not None or self._assembly.ended

    def note_headers(self, headers: Mapping[str, str]) -> None:
        """A LiteLLM proxy states the cost in a header, with 0 for unknown."""
        if cost := as_usd(headers.get("x-litellm-response-cost")):
            self._from_headers = {"cost": cost}

    def feed(self, chunk: bytes) -> list[str]:
        """Returns the visible text that these bytes complete. Never raises."""
        deltas: list[str] = []
        self._received_bytes += len(chunk)
        if self._received_bytes > MAX_REPLY_BYTES:
            self.broke(Fault(f"the reply is larger than {MAX_REPLY_BYTES:,} bytes", "server"))
        if self._fault:
            return deltas
        if self._parser is None:
            self._content += chunk
            if not (start := _EVENT_STREAM.match(self._content[:1024])):
                return deltas
            self._parser, chunk = EventParser(), bytes(self._content[start.end() :])
        try:
            for event in self._parser.feed(chunk):
                deltas.append(self._assembly.add(event))
        except Fault as fault:
            self.broke(fault)
        return deltas

    def broke(self, fault: Fault) -> None:
        self._fault = self._fault or fault

    def outcome(self) -> Measurement | ProviderError:
        """For when no more bytes will come. A `Measurement` means that the call was answered."""
        try:
            if self._api == "embeddings":
                return embeddings.read_reply(self.body()).measurement
            return self.chat_reply().measurement
        except Fault as fault:
            return provider_error(self._target, fault)

    def so_far(self, guess: Usage) -> Measurement | None:
        """What a stream has consumed if its caller stops now. None if it has failed or brought no answer.

        What the provider has reported stands. Only the rest is estimated, the input by `guess`.
        """
        stream = self._assembly
        if self.is_whole and isinstance(self.outcome(), ProviderError):
            return None
        if self.has_failed or not (stream.streamed_bytes or stream.has_opaque_content or stream.finished):
            return None
        known = _MEASURES.get(self._api, measure_chat)(stream.body() | self._from_headers)
        asked, said = known.usage.input_tokens, known.usage.output_tokens
        if stream.has_final_counts and asked is not None and said is not None:
            return known
        said = max(said or 1, stream.streamed_bytes // BYTES_PER_TOKEN)
        usage = replace(known.usage, input_tokens=asked or guess.input_tokens, output_tokens=said)
        return replace(known, usage=usage, stated_cost=None, is_estimated=True)

    def chat_reply(self, seed: str = "") -> Reply[ChatAnswer]:
        """Raises a `Fault` if there is no answer. Ids for tool calls that lack one derive from `seed`."""
        body = self.body()
        return _READERS[self._api][1](self._target, body, f"{seed}:{as_text(body.get('id'))}")

    def body(self) -> Json:
        """The reply as it would have come without streaming. Raises a `Fault` if it is not all there."""
        if self._parser:
            self.feed(b"\n\n")
        if self._fault and self.has_failed:
            raise self._fault
        if self._parser:
            if not self._assembly.finished:
                raise Fault("the stream ended before the answer did", "connection")
            return self._assembly.body() | self._from_headers
        body = parsed(bytes(self._content))
        if not isinstance(body, dict):
            said = self._content[:20_000].decode(errors="replace")
            raise Fault(f"the reply is not a JSON object: {said}", "server")
        return body | self._from_headers
