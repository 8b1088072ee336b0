"""Tells a text by what it adds to an earlier one, so that a conversation enters the history only once."""

import hashlib

from stepmeter.core.wire import Edit

LEAST_CHARS = 2_000
"""A request that repeats less than this is sent whole."""
_PROBE_CHARS = 64


def name_of(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def edit_between(base: str, text: str) -> Edit:
    pieces: list[str | tuple[int, int]] = []
    done = at = probes = 0
    stride = _PROBE_CHARS
    while at + _PROBE_CHARS <= len(text):
        # A probe may read all of `base`, so new text and short matches are crossed in ever longer strides.
        found = base.find(text[at : at + _PROBE_CHARS])
        probes += 1
        if found < 0:
            at, stride = at + stride, 2 * stride
            continue
        before = _shared(text[done:at][::-1], 0, base[max(found - (at - done), 0) : found][::-1], 0)
        after = _shared(text, at, base, found)
        pieces += [text[done : at - before], (found - before, found + after)]
        done = at + after
        at, stride = done + probes**2 // 16, _PROBE_CHARS
    pieces.append(text[done:])
    return {"base": name_of(base), "pieces": [each for each in pieces if each], "digest": name_of(text)}


def applied(edit: Edit, base: str) -> str:
    return "".join(each if isinstance(each, str) else base[each[0] : each[1]] for each in edit["pieces"])


def _shared(one: str, one_at: int, other: str, other_at: int) -> int:
    """For how many characters two texts go on alike."""
    count, size = 0, 4096
    while size:
        stretch = one[one_at + count : one_at + count + size]
        if len(stretch) == size and other.startswith(stretch, other_at + count):
            count += size
        else:
            size //= 2
    return count
