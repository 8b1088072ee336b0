"""Reads the pages' forms, and refuses those that another site sent."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Annotated, Any, NoReturn
from urllib.parse import parse_qsl

from fastapi import Depends, HTTPException, Request

from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import digest
from stepmeter.web import links, readers
from stepmeter.web.context import Meter


class ShowAgain(Exception):
    """Nothing was changed, and the form goes back to its sender with its `problems` or its `review`."""


class Fields(dict[str, str]):
    """What was typed into a form, and what is wrong with it."""

    def __init__(self, *values: Any) -> None:
        super().__init__(*values)
        self.problems: dict[str, str] = {}
        """A message for each wrong field. One that concerns the whole form is under the empty name."""
        self.review: tuple[str, ...] = ()
        """What the change would do, while it waits to be confirmed."""
        self.operator: str | None = None
        """The name in the link with which the sender signed in."""

    def __missing__(self, name: str) -> str:
        return ""

    def read(self, **by_name: Callable[[str], Any]) -> dict[str, Any]:
        """Reads each field with its reader. If any is wrong, the form goes back with all the messages."""
        values = {}
        for name, reader in by_name.items():
            try:
                values[name] = reader(self[name].strip())
            except InvalidRequest as error:
                self.problems[name] = str(error)
        if self.problems:
            raise ShowAgain
        return values

    def reason(self, text: str) -> str:
        """The reader for a reason. It adds the operator's name, so that the history shows who it was."""
        return self.signed(readers.reason(text))

    def signed(self, text: str) -> str:
        return f"{text} (by {self.operator})" if self.operator else text

    def refuse(self, name: str, message: str) -> NoReturn:
        self.problems[name] = message
        raise ShowAgain

    @contextmanager
    def blaming(self, name: str) -> Iterator[None]:
        """Shows an `InvalidRequest` from the block beside this field."""
        try:
            yield
        except InvalidRequest as error:
            self.refuse(name, str(error))

    def confirm(self, *consequences: str) -> None:
        """Sends the form back with these sentences, unless its sender has just seen the very same ones."""
        self.review = consequences
        # A page of release 0.2 that is still open has no such field, and its forms go through as they did.
        if self.get("confirmed", self.review_digest) != self.review_digest:
            raise ShowAgain
        self.review = ()

    @property
    def review_digest(self) -> str:
        return digest(*self.review)

    def if_from(self, hidden: Mapping[str, object]) -> "Fields":
        """These fields if they came from the form with those hidden values, and otherwise none."""
        return self if all(self[name] == str(value) for name, value in hidden.items()) else Fields()


async def _own_form(request: Request) -> Fields:
    # Not `Origin`, which our referrer policy makes browsers send as "null".
    if request.headers.get("sec-fetch-site") not in (None, "none", "same-origin"):
        raise HTTPException(403, "This form was sent from another site. Open the page and try again.")
    return Fields(parse_qsl((await request.body()).decode(errors="replace")))


Form = Annotated[Fields, Depends(_own_form)]


async def _operators_form(request: Request, meter: Meter, form: Form) -> Fields:
    """The proof is asked of the token's holder too: a sign-on proxy adds the token to forged requests."""
    if request.state.writer is None:
        raise HTTPException(403, "This session only reads. Sign in with the token to make changes.")
    given = links.verify(meter.settings, "form", form["proof"])
    if given is None or given.has_expired or given.subject != request.state.writer:
        raise HTTPException(403, "This form is from an earlier sign-in. Open the page again, and resend it.")
    form.operator = getattr(request.state, "operator", None)
    return form


OperatorsForm = Annotated[Fields, Depends(_operators_form)]
