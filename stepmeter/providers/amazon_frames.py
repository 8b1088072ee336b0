"""Amazon's binary event stream. botocore has a parser for it, but a user of Bedrock need not have botocore.

A frame is its length, its headers' length and a checksum; then the headers, the payload and a checksum.
"""

import re
import struct
import zlib
from collections.abc import Iterator

from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_object, parsed
from stepmeter.providers.streams import EventParser

_PRELUDE = struct.Struct(">III")
_SHORTEST_FRAME = _PRELUDE.size + 4
_STRING = 7
# By a header's type. The values of the two other types begin with their length.
_VALUE_BYTES = {0: 0, 1: 0, 2: 1, 3: 2, 4: 4, 5: 8, 8: 8, 9: 16}


class AmazonFrames(EventParser):
    """Yields each event as the SDKs show it: its payload under its name."""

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
