"""Turns the bytes of a file that a person saved into text."""

from stepmeter.core.errors import InvalidRequest


def decoded(data: bytes, origin: str) -> str:
    """Reads UTF-8, UTF-16 or UTF-32 with a byte-order mark, or else Windows-1252, as Excel saves it.

    `origin` names the file in the error. The mark is dropped, and line ends are left as they are.
    """
    from charset_normalizer import from_bytes

    # With a sample of one byte and no threshold, the library does not judge how likely the text looks.
    # It would otherwise take a short UTF-8 file with "£" in it for Windows-1252.
    found = from_bytes(
        data,
        cp_isolation=["utf_8", "utf_16", "utf_32", "cp1252"],
        steps=1,
        chunk_size=1,
        threshold=float("inf"),
        preemptive_behaviour=False,
    ).best()
    if found is None or "\0" in str(found):
        raise InvalidRequest(f"{origin}: is not UTF-8 text. Save it as UTF-8.")
    return str(found)
