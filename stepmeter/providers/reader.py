"""Reads a reply from its bytes, by the same rules whoever made the call."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

from stepmeter.core.errors import ProviderError
from stepmeter.core.requests import Usage
from stepmeter.providers.apis import APIS
from stepmeter.providers.failures import Fault, provider_error, refusal
from stepmeter.providers.guesses import BYTES_PER_TOKEN
from stepmeter.providers.lenient import Json, as_object, parsed
from stepmeter.providers.streams import EventParser, Unframed
from stepmeter.providers.target import Measurement, Reply, Target
from stepmeter.providers.tokens import as_usd


def http_error(target: Target, status: int, headers: Mapping[str, str], body: bytes) -> ProviderError:
    """What a reply with a status of 300 or more means."""
    return provider_error(target, refusal(status, headers, body))


class ReplyReader:
    """Takes the decompressed body of a reply with a 2xx status: whole JSON, or an event stream."""

    def __init__(self, api: str, target: Target, choices: int = 1, sent: Json | None = None) -> None:
        """`choices` is how many answers the request asked for, and `sent` is its body."""
        self._api, self._target = APIS[api], target
        self.framing = self._api.framing
        self._assembly = self._api.assembly()
        self._assembly.choices = choices
        self._parser: EventParser | None = None
        self._content = bytearray()
        self._fault: Fault | None = None
        self._beside_body = self._api.from_request(sent or {})

    @property
    def has_begun(self) -> bool:
        """Whether a stream has brought any of an answer, or has ended an answer that holds nothing."""
        return bool(self._assembly.streamed_bytes or self._assembly.has_opaque_content or self.is_whole)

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
        self._beside_body |= self._api.from_headers(headers)
        # A LiteLLM proxy states the cost, with 0 for unknown.
        if cost := as_usd(headers.get("x-litellm-response-cost")):
            self._beside_body["cost"] = cost
        # Azure's Responses name the deployment in the body, and the model only here.
        if model := headers.get("x-ms-served-model"):
            self._beside_body["model"] = model
        if self._api.may_be_unframed and "event-stream" not in headers.get("content-type", ""):
            self.framing = Unframed

    def feed(self, chunk: bytes) -> list[str]:
        """Returns the visible text that these bytes complete. Never raises."""
        if self._fault:
            return []
        if self._parser is None:
            # A host may send blank lines for as long as the request waits.
            self._content += chunk if self._content or self.framing is Unframed else chunk.lstrip()
            if not (start := self.framing.start.match(self._content[:1024])):
                return []
            self._parser, chunk = self.framing(), bytes(self._content[start.end() :])
        return self._add(self._parser.feed(chunk))

    def _add(self, events: Iterator[Json]) -> list[str]:
        deltas = []
        try:
            for event in events:
                deltas.append(self._assembly.add(event))
        except Fault as fault:
            self.broke(fault)
        return deltas

    def broke(self, fault: Fault) -> None:
        self._fault = self._fault or fault

    def outcome(self, guess: Callable[[], Usage] = Usage) -> Measurement | ProviderError:
        """How an SDK's call ended, once no more bytes will come. A `Measurement` means that it was answered.

        An SDK hands its caller any content, even what a step would refuse. `guess` is for `so_far`.
        """
        body = self._last_body()
        is_unfinished = self._parser and not self._assembly.finished
        if is_unfinished and (so_far := self.so_far(guess())):
            return so_far
        if not (is_unfinished or self.has_failed) and self._api.holds_answer(body):
            return self._api.measure(body)
        reply = self.reply({})  # Without content it is an answer only if a step would take it.
        return reply.measurement if isinstance(reply, Reply) else reply

    def so_far(self, guess: Usage) -> Measurement | None:
        """What a stream has consumed if its caller stops now. None if it failed or brought no answer."""
        if not self.has_begun or self.has_failed or (self.is_whole and isinstance(self.outcome(), Exception)):
            return None
        return self.consumed(guess)

    def consumed(self, guess: Usage) -> Measurement:
        """What a stream that has begun has consumed, however it ends.

        What the provider has reported stands. Only the rest is estimated, the input by `guess`.
        """
        stream = self._assembly
        known = self._api.measure(stream.body() | self._beside_body)
        if known.quantity is not None and guess.input_tokens is None:  # Speech is priced without tokens.
            return known
        asked, said = known.usage.input_tokens, known.usage.output_tokens
        if stream.has_final_counts and asked is not None and said is not None:
            return known
        said = max(said or 1, stream.streamed_bytes // BYTES_PER_TOKEN)
        usage = replace(known.usage, input_tokens=asked or guess.input_tokens, output_tokens=said)
        return replace(known, usage=usage, stated_cost=None, is_estimated=True)

    def reply(self, sent: Json) -> Reply[Any] | ProviderError:
        """How a step's call ended, once no more bytes will come. `sent` is the body of its request."""
        body = self._last_body()
        measurement = self._api.measure(body)
        try:
            if self._fault and self.has_failed:
                raise self._fault
            if self._parser and not self._assembly.finished:
                raise Fault("the stream ended before the answer did", "connection")
            if not body:
                said = self._content[:20_000].decode(errors="replace")
                raise Fault(f"the reply is empty or not a JSON object: {said}", "server")
            if blocked := as_object(body.get("promptFeedback")).get("blockReason"):
                raise Fault(f"the prompt was blocked ({blocked})", "bad_request", 200)
            if not self._api.step:
                raise Fault(body)
            return Reply(self._api.step.read_answer(self._target, sent, body), measurement)
        except Fault as fault:
            return provider_error(self._target, fault, measurement.usage)

    def _last_body(self) -> Json:
        """The reply as it would have come without streaming. Empty if it is no JSON object."""
        if not self._parser:
            body = as_object(parsed(bytes(self._content)))
            return body and body | self._beside_body
        if not self._fault:
            self._add(self._parser.close())
            if self._fault and self._fault.kind:  # The SDKs pass over half an event at the end.
                self._fault = None
        return self._assembly.body() | self._beside_body
