"""Splits a byte stream into server-sent events, and hands their text on in a form that UTF-8 can carry."""

import re
from collections.abc import Callable, Iterator

from stepmeter.core.text import well_formed
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_object, as_objects, as_text, parsed

DONE: Json = {"type": "[DONE]"}

_EVENT_END = re.compile(rb"\n\r?\n")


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
    """Whether something has come whose size says little about its tokens, such as encrypted reasoning."""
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
    start = re.compile(rb"(?:\xef\xbb\xbf)?\s*(?=(data|error|event|id|retry)?:)")
    """Tells a stream from its first bytes, because hosts ignore `stream` and mislabel what they send."""
    is_text = True
    reads_bare_json = False
    """Whether JSON that stands outside any event is an event too."""

    def __init__(self) -> None:
        self._bare_lines: list[bytes] = []
        self._unfinished_line: list[bytes] = []
        self._data: list[bytes] = []
        self._is_error = False

    @staticmethod
    def end_of_event(received: bytearray, searched: int) -> int | None:
        """Where the first event ends, if it is whole. It did not end within the first `searched` bytes."""
        end = _EVENT_END.search(received, max(searched - 2, 0))
        return end.end() if end else None

    def close(self) -> Iterator[Json]:
        """Yields what the end of the body completes."""
        return self.feed(b"\n\n")

    def feed(self, chunk: bytes) -> Iterator[Json]:
        self._unfinished_line.append(chunk)
        if b"\n" not in chunk:
            return
        *lines, rest = b"".join(self._unfinished_line).split(b"\n")
        self._unfinished_line = [rest]
        for line in lines:
            field, _, value = line.partition(b":")
            # Older versions of llama.cpp send an error in a field of that name.
            if field in (b"data", b"error"):
                self._data.append(value)
            elif self.reads_bare_json and (self._bare_lines or line.lstrip().startswith((b"{", b"["))):
                yield from self._take_bare_line(line)
            if field == b"error" or (field == b"event" and value.strip() == b"error"):
                self._is_error = True
            elif self._data and not line.strip():
                data, self._data = b"\n".join(self._data).strip(), []
                if self._is_error:
                    said = as_object(parsed(data)) or {"message": data.decode(errors="replace")}
                    yield said | {"object": "error"}
                elif data == b"[DONE]":
                    yield DONE
                elif data.startswith(b"{"):  # Anything else is a keep-alive.
                    if (event := parsed(data)) is None:
                        # Skipping it could drop words from the middle of the answer.
                        raise Fault("an event in the stream is not JSON", "server")
                    yield event

    def _take_bare_line(self, line: bytes) -> list[Json]:
        if line.strip():
            self._bare_lines.append(line)
            return []
        value, self._bare_lines = parsed(b"\n".join(self._bare_lines)), []
        return as_objects(value if isinstance(value, list) else [value])


class Unframed(EventParser):
    """A body that is no event stream, such as sound. Each piece of it is an event, and so is its end."""

    start = re.compile(b"")

    @staticmethod
    def end_of_event(received: bytearray, searched: int) -> int | None:
        return len(received) or None

    def close(self) -> Iterator[Json]:
        yield DONE

    def feed(self, chunk: bytes) -> Iterator[Json]:
        yield {"bytes": chunk}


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
