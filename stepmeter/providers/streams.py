"""Splits a byte stream into server-sent events, and hands their text on in a form that UTF-8 can carry."""

import re
from collections.abc import Callable, Iterator

from stepmeter.core.text import well_formed
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_object, as_text, parsed

DONE: Json = {"type": "[DONE]"}

_EVENT_END = re.compile(rb"\n\r?\n|\r\r")


class Assembly:
    """Puts one API's events together into the body that it would have sent without streaming."""

    finished = False
    """Whether the provider has said how the call ended. A stream can close cleanly before that."""
    ended = False
    """Whether the stream's last event has come."""
    has_final_counts = False
    streamed_bytes = 0
    """How much text, reasoning and tool arguments have come."""
    has_opaque_content = False
    """Whether content has come that `streamed_bytes` leaves out, such as a tool's name or a signature."""
    choices = 1
    """How many answers the request asked for."""

    def add(self, event: Json) -> str:
        """Takes the next event, and returns its visible text. For an API without streams, it is a failure."""
        raise Fault(event)

    def body(self) -> Json:
        return {}

    def counted(self, piece: object) -> str:
        text = as_text(piece)
        self.streamed_bytes += len(text.encode(errors="replace"))
        return text


class EventParser:
    # The libraries' splitters pull from a response that they own. This one is fed bytes that others read.
    start = re.compile(rb"(?:\xef\xbb\xbf)?\s*+(?=(data|error|event|id|retry)?:|[^{\[][\s\S]*?[\r\n]data:)")
    """Tells a stream from its first bytes, because hosts ignore `stream` and mislabel what they send.

    The SDKs pass over any line that they do not know, so a stream may begin with one.
    """
    is_text = True

    def __init__(self) -> None:
        self.rest = bytearray()
        """The start of an event that is not whole yet."""

    def split(self, chunk: bytes) -> Iterator[bytes]:
        """Cuts the stream after each event, and changes no byte."""
        searched = len(self.rest)
        self.rest += chunk
        while end := self._end_of_event(searched):
            event, searched = bytes(self.rest[:end]), 0
            del self.rest[:end]
            yield event

    def feed(self, chunk: bytes) -> Iterator[Json]:
        for event in self.split(chunk):
            yield from self._read(event)

    def close(self) -> Iterator[Json]:
        """Yields what the end of the body completes."""
        return self.feed(b"\n\n" if self.is_text else b"")

    def _end_of_event(self, searched: int) -> int | None:
        """Where the first event ends, if it is whole. It did not end within the first `searched` bytes."""
        end = _EVENT_END.search(self.rest, max(searched - 2, 0))
        return end.end() if end else None

    def _read(self, event: bytes) -> Iterator[Json]:
        fields = [line.partition(b":")[::2] for line in event.splitlines()]
        # Older versions of llama.cpp send an error in a field of that name.
        data = b"\n".join(value for name, value in fields if name in (b"data", b"error")).strip()
        names = {value.strip() if name == b"event" else name for name, value in fields}
        if b"error" in names:
            said = as_object(parsed(data)) or {"message": data.decode(errors="replace")}
            yield said | {"object": "error"}
        elif data == b"[DONE]":
            yield DONE
        elif data.startswith(b"{"):  # Anything else is a keep-alive.
            if not isinstance(said := parsed(data), dict):
                # Skipping it could drop words from the middle of the answer.
                raise Fault("an event in the stream is not JSON", "server")
            yield said


class Unframed(EventParser):
    """A body that is no event stream, such as sound. Each piece of it is an event, and so is its end."""

    start = re.compile(b"")

    def close(self) -> Iterator[Json]:
        yield DONE

    def _end_of_event(self, searched: int) -> int | None:
        return len(self.rest)

    def _read(self, event: bytes) -> Iterator[Json]:
        yield {"bytes": event}


class TextRelay:
    """Passes deltas on, holding back half a surrogate pair until its other half arrives."""

    def __init__(self, on_text: Callable[[str], None]) -> None:
        self._on_text = on_text
        self._sent: list[str] = []
        self._held = ""

    def add(self, delta: str) -> None:
        text, self._held = self._held + delta, ""
        if text and "\ud800" <= text[-1] <= "\udbff":
            text, self._held = text[:-1], text[-1]
        self._send(well_formed(text))

    def finish(self, final: str) -> str:
        """Sends what `final` adds, and returns the answer: all that was sent, if `final` contradicts it."""
        sent = "".join(self._sent)
        if final and sent.endswith(final):
            return final
        self._send(final[len(sent) :] if final.startswith(sent) else well_formed(self._held))
        return "".join(self._sent)

    def _send(self, text: str) -> None:
        if text:
            self._sent.append(text)
            self._on_text(text)
