"""Finds the name that a misspelled one was meant to be."""

import difflib
from collections.abc import Iterable


def closest(name: str, known: Iterable[str], *, likeness: float = 0.77) -> str | None:
    """The known name that is most like `name`, if any is alike enough. A `likeness` of 1 means equal."""
    return next(iter(difflib.get_close_matches(name, list(known), n=1, cutoff=likeness)), None)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A question to add to an error message, with a space before it, or nothing."""
    meant = closest(name.lower(), known)
    return f' Did you mean "{meant}"?' if meant else ""
