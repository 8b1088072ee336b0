"""Reads a tool call's arguments, whole or from the pieces of a stream."""

import json
import re

from stepmeter.providers.lenient import STRING_OR_BRACKET, Json, decode_first

_NOT_SPACE = re.compile(r"\S")


def read_arguments(text: str, whole: Json | None = None) -> Json | None:
    """Allows for an object that is repeated or added to, has empty values around it, or is encoded twice.

    `whole` is what the text before this one has given.
    """
    at = 0
    while start := _NOT_SPACE.search(text, at):
        try:
            value, at = decode_first(text, start.start())
            value = json.loads(value, strict=False) if value and isinstance(value, str) else value
            whole = whole or {}
            if value not in (None, "", {}):
                # Two different objects may be two calls, and a guess would lose one.
                if not (isinstance(value, dict) and whole.items() <= value.items()):
                    return None
                whole = value
        except (ValueError, RecursionError):
            return None
    return whole


def joined_arguments(pieces: list[str]) -> str:
    arguments = StreamedArguments()
    for piece in pieces:
        arguments.add(piece)
    return arguments.text()


class StreamedArguments:
    """Most hosts stream arguments in pieces. Some start over, and send all that there is so far."""

    def __init__(self) -> None:
        self._all, self._since_restart = _Pieces(), _Pieces()

    @property
    def has_begun(self) -> bool:
        return self._all.length > 0

    def add(self, piece: str) -> None:
        if not piece:
            return
        earlier = self._since_restart
        # The earlier pieces are joined only if they are short, so long arguments are not copied each time.
        if earlier.length <= max(len(piece), 2) and (
            (text := earlier.text()) == "{}" or piece.startswith(text)
        ):
            self._since_restart = _Pieces()
        self._all.add(piece)
        self._since_restart.add(piece)

    def text(self) -> str:
        joined = self._all.text()
        return self._since_restart.text() if read_arguments(joined) is None else joined

    def so_far(self) -> Json | None:
        """None until the arguments are whole. It can be asked after every piece."""
        whole = self._all.read()
        return self._since_restart.read() if whole is None else whole


class _Pieces:
    """A text that grows. It follows the brackets of new pieces, and parses only once all have closed."""

    def __init__(self) -> None:
        self.length = 0
        self._pieces: list[str] = []
        self._scanned = self._parsed = self._open_brackets = 0
        self._open_string = ""
        """The quote of a string that the next piece continues, and the backslash that it may end in."""
        self._whole: Json | None = None
        self._is_broken = False

    def add(self, piece: str) -> None:
        self._pieces.append(piece)
        self.length += len(piece)

    def text(self) -> str:
        return "".join(self._pieces)

    def read(self) -> Json | None:
        new, self._open_string = self._open_string + "".join(self._pieces[self._scanned :]), ""
        self._scanned = len(self._pieces)
        for token in STRING_OR_BRACKET.finditer(new):
            if token["end"] is None:
                self._open_brackets += 1 if token[0] in "[{" else -1
            elif token["end"] != '"':
                self._open_string = '"' + token["end"]
        if self._is_broken or self._open_brackets or self._open_string:
            return None
        if closed := "".join(self._pieces[self._parsed :]).strip():
            self._whole = read_arguments(closed, self._whole)
            self._is_broken = self._whole is None
        self._parsed = self._scanned
        return self._whole
