"""A step as the ledger sees it: five values, each made once from the one before.

    Request --quote--> Quote --guard--> Admission --the call--> Answer --track--> Charge

None of them says how the call is made.
"""

import json
import time
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cached_property
from typing import Protocol

from stepmeter.core import wire
from stepmeter.core.requests import CredentialSource, ProviderType, Usage
from stepmeter.db.decisions import SavedKey
from stepmeter.providers.target import Measurement


class Content(Protocol):
    """What is asked of a provider whose key the guard chooses."""

    def check(self, provider: str, model: str) -> None:
        """Raises `InvalidRequest` if this model cannot be asked."""

    def most_tokens(self, provider: str) -> Usage:
        """A generous guess at the input, and the longest answer allowed."""


@dataclass(frozen=True)
class OwnCall:
    """A call that brings its own key, and perhaps its own price. With a quantity, that is a unit price."""

    credits: int | None
    cost: Decimal | None


@dataclass(frozen=True, kw_only=True)
class Origin:
    """The run whose commit takes the step, and the labels for a payer that names none."""

    run_id: str
    namespace: str | None = None
    workflow_id: str | None = None
    is_local: bool = False
    source: str = "other"
    source_id: str | None = None
    root: wire.RunName | None = None
    """The outermost workflow's run, for a payer that an activity has named itself."""


@dataclass(frozen=True, kw_only=True)
class Request:
    step_key: str
    """The same for every attempt. A key is charged once."""
    payer: wire.Payer
    origin: Origin
    model: tuple[str, str] | None
    """Provider and model. None is the organization's default for `model_type`."""
    model_type: str
    content: Content | OwnCall = field(repr=False)
    quantity: Decimal | None = None
    """The units that the guard wants room for. They are charged, unless the measurement has a quantity."""
    idempotency_key: str | None = None
    """The caller's own name for the charge, by which it can be refunded."""
    platform_key: bool = False
    brings_key: bool = False
    """The caller has the platform's key, so the settings need not."""
    summary: str | None = None
    may_skip: bool = False
    """If the plan does not allow the model, the step goes on without it, so that is no refusal."""
    fallbacks: tuple[str, ...] = ()
    """The models to which it would skip."""
    is_counted: bool = False
    """It repeats a call that has been counted already, if it is observed and would have been refused."""
    was_called: bool = False
    """The step has waited its turn, so it goes before those who still wait."""
    attempt: int = 1
    is_streamed: bool = False
    """The customer reads the answer as it comes, so a later failure of the workflow does not refund it."""
    started_at: float | None = None
    """In seconds since 1970, for an attempt that can be given up: see `Journal.give_up`."""

    @property
    def organization_id(self) -> str:
        return self.payer["organization_id"]

    @property
    def refundable(self) -> wire.RunName | None:
        """The run that is refunded if it fails. An activity that asks for that means its own workflow."""
        run, origin = self.payer.get("refundable"), self.origin
        if run is None or run["run_id"]:
            return run
        if not (origin.namespace and origin.workflow_id):
            return None
        workflow_id_hex = origin.workflow_id.encode().hex()
        return {"namespace": origin.namespace, "workflow_id_hex": workflow_id_hex, "run_id": origin.run_id}


@dataclass(frozen=True)
class Quote:
    """A request on one model. `provider` and `model` are empty if there is no default to start from."""

    request: Request
    provider: str
    model: str
    model_type: str
    credits: int | None
    """The price of what is asked for. None if only the answer can tell it."""
    rate: int | None = None
    """The credits for a call, or for `per` units if it has a quantity. None if the price follows the cost."""
    per: int | None = None

    @property
    def model_id(self) -> str:
        return f"{self.provider}:{self.model}"


@dataclass(frozen=True)
class Admission:
    """Leave for one attempt. An `Attempt` sees to it that it ends once."""

    quote: Quote
    ticket: wire.Ticket
    credential_source: CredentialSource = "SYSTEM"
    key: str | None = field(default=None, repr=False)
    """The API key to call with."""
    saved_key: SavedKey | None = field(default=None, repr=False)
    hold_id: str | None = None
    at: float = field(default_factory=time.monotonic)

    @property
    def request(self) -> Request:
        return self.quote.request

    @property
    def provider_type(self) -> ProviderType:
        return "SYSTEM" if self.credential_source == "SYSTEM" else "CUSTOM"

    @property
    def is_observed(self) -> bool:
        return "observed" in self.ticket

    def elapsed_ms(self) -> int:
        return round(1000 * (time.monotonic() - self.at))


@dataclass(frozen=True)
class SharedRoom:
    """What a run's history has left for the answers that have come since the workflow scheduled a step."""

    left_bytes: int
    waited_seconds: float
    """From the scheduling of the step to its admission."""
    refusal: str
    """The error's message, if those answers have taken more."""


@dataclass(frozen=True)
class Answer:
    content: wire.AnswerJson | None = field(repr=False)
    """What a retry is given. None keeps nothing."""
    response_time_ms: int | None
    measurement: Measurement = field(default_factory=Measurement)
    needs_journal: bool = False
    """Whether it is too long for one payload, so that its workflow can only read it from the journal."""
    history_bytes: int | None = None
    """The room that it takes in its run's history. An SDK call's answer, for one, takes none."""
    room: SharedRoom | None = None
    """With this, it is charged only if its run's history still has room for it."""

    @cached_property
    def encoded(self) -> bytes:
        return wire.dumps(self.content).encode()


@dataclass(frozen=True)
class Charge:
    step_key: str
    receipt: wire.ReceiptJson
    answer: Answer
    is_tracked: bool = True
    is_new: bool = False
    """False if an earlier attempt was charged. Its answer and receipt are then the ones here."""
    unrecorded: wire.Entry | None = None
    """The journal entry, if the database could not take it yet."""
    is_awaited: bool = True
    """Whether whoever gets the answer waits until such an entry is recorded."""

    def head(self) -> wire.Outcome:
        """The outcome without its answer."""
        head: wire.Outcome = {"receipt": self.receipt, "step_key": self.step_key, "tracked": self.is_tracked}
        return {**head, "unrecorded": self.unrecorded} if self.unrecorded and self.is_awaited else head

    def encoded(self, head: wire.Outcome) -> bytes:
        """The whole outcome, as the journal keeps it and the workflow gets it."""
        return b'%b,"answer":%b}' % (wire.dumps(head).encode()[:-1], self.answer.encoded)

    @classmethod
    def decoded(cls, encoded: bytes) -> "Charge":
        kept: wire.Outcome = json.loads(encoded)
        receipt = kept["receipt"]
        return cls(kept["step_key"], receipt, Answer(kept["answer"], receipt["response_time_ms"]))
