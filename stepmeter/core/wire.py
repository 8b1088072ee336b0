"""The names and the JSON that workflows and activities exchange. Running workflows depend on both."""

import json
from typing import Any, Literal, NotRequired, TypedDict

from temporalio.api.common.v1 import Payload
from temporalio.common import RawValue

from stepmeter.core.requests import CredentialSource, FinishReason, ProviderType
from stepmeter.core.text import well_formed

# Activities. The last three also name the workflows that run them.
LLM = "stepmeter.llm"
EMBED = "stepmeter.embed"
COMMIT = "stepmeter.track_usage_batch"
WAIT = "stepmeter.wait_for_credits"
WAIT_FOR_TURN = "stepmeter.wait_for_turn"
READ_ANSWER = "stepmeter.read_answer"
KEPT_ANSWER = "stepmeter.kept_answer"
RECORD = "stepmeter.record"
SWEEP = "stepmeter.sweep"
ALERT = "stepmeter.alert"

INVOKE = "stepmeter.invoke"
ANSWER_PART_QUERY = "answer_part"

PAYER_HEADER = "stepmeter-payer"
STEP_HEADER = "stepmeter-step"
OUTCOME_METADATA = "stepmeter-outcome"
SEARCH_ATTRIBUTE = "StepmeterOrganization"
UNKNOWN_BASE = "StepmeterUnknownBase"
"""The type of the failure by which an activity asks for a whole request in place of an `Edit`."""
NEVER_ADMITTED = {"never_admitted": True}
"""The facts of a `DatabaseUnavailable` that has met every attempt of an activity at the guard."""

STREAM_TOPIC = "stepmeter"
# Private in `workflow_streams`, whose public side neither finds a user's stream nor reads a run's last items.
STREAM_PUBLISH = "__temporal_workflow_stream_publish"
STREAM_POLL = "__temporal_workflow_stream_poll"

MAX_PAYLOAD_BYTES = 1_500_000
"""Temporal allows 2 MiB. The rest is room for a codec that encodes in base64."""
PART_CHARS = 250_000
"""The parts in which a larger answer travels."""
ACTIVITY_EVENTS = 6
"""What an activity adds to a history: three events of its own, and three of the workflow task after it."""

_ENCODER = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"))


class RunName(TypedDict):
    """Names a workflow's run. The id is in hexadecimal, as it may hold NUL and PostgreSQL's JSON may not."""

    namespace: str
    workflow_id_hex: str
    run_id: str


class Payer(TypedDict):
    organization_id: str
    user_id: str | None
    source: str | None
    source_id: str | None
    team: NotRequired[str]
    """Left out if there is none, as it is by earlier releases."""
    budgets: dict[str, int]
    """By scope: the workflow's first run id (none if it is yet to start), "/" and a name for the block."""
    root_scope: str | None
    """The outermost workflow that named a payer. A plan's workflow budget is on this one."""
    root: NotRequired[RunName | None]
    """The run at the top of this workflow's chain of parents, whether or not it named a payer."""
    refundable: NotRequired[RunName | None]
    """The outermost run with `refund_on_failure`. Its fields are empty if that run is yet to start."""


class RequestJson(TypedDict, total=False):
    """A `ChatRequest` or an `EmbedRequest` as its author wrote it. The activity checks the values."""

    messages: list[object]
    system: str
    max_tokens: int
    temperature: float
    reasoning_effort: str
    cache: bool
    output: dict[str, object]
    tools: list[object]
    tool_choice: str
    provider_options: dict[str, dict[str, object]]
    texts: list[str]
    dimensions: int | None


class Edit(TypedDict):
    """A request's JSON text, told by what it adds to that of an earlier step of the run."""

    base: str
    """The earlier text's digest."""
    pieces: list[str | tuple[int, int]]
    """New text, or where a stretch of the earlier text starts and stops."""
    digest: str


class StreamedStep(TypedDict):
    step: str
    summary: str | None
    launch: NotRequired[int]
    """Counts the step's activities: one for each fallback, and each return from a wait."""


class StreamEntry(TypedDict):
    step: str
    summary: str | None
    type: Literal["text", "final", "end", "failed"]
    text: NotRequired[str]
    rank: NotRequired[list[int]]
    """Of `text`: the launch and the attempt. A higher rank voids what came before."""
    seconds: NotRequired[float]
    """Of `text`: the pause until the next batch, over which a reader spreads this one."""


class Step(TypedDict):
    id: str
    """Unique in the run, and the same for every retry and fallback."""
    key: NotRequired[str]
    """The journal's key, if the step is one with a step of another run."""
    payer: Payer
    summary: NotRequired[str | None]
    request: NotRequired[RequestJson]
    edit: NotRequired[Edit]
    """In place of `request`, so that a worker of the first release fails before it calls anything."""
    room: NotRequired[int]
    """For a local step: the most bytes that its result may take of the workflow task's message."""
    history_bytes: NotRequired[int]
    """The size of the run's history with this step's input. A young run's lone step lacks all three."""
    history_events: NotRequired[int]
    """Its events, with those that the open activities will add."""
    open_activities: NotRequired[int]
    """How many of the run's other activities had not ended when this one was scheduled."""
    models: NotRequired[list[str | None]]
    """The one to call, then the fallbacks left. None is the default model."""
    follows_failure: NotRequired[bool]
    """An earlier model has failed. If the plan does not allow this one, the step ends in that failure."""
    was_called: NotRequired[bool]
    """The step has waited its turn, and room is kept for it."""
    platform_key: NotRequired[bool]
    stream: NotRequired[StreamedStep]
    deadlines: NotRequired[dict[str, float]]
    """When the run times out, in seconds since 1970. By run id, because a reset run gets its time anew."""


class Need(TypedDict):
    """What a step needs of the guard. A refusal carries it, for the wait for credits."""

    provider: str
    model: str
    platform_only: bool
    least_credits: int
    hold_credits: int
    fallbacks: NotRequired[list[str]]
    """Of a step that waits for a plan which allows one of its models."""


class Ticket(TypedDict, total=False):
    """When the guard admitted a step, and against which period. The track routine takes it back as it is."""

    ran_at: str
    quota_type: str
    starts_at: str
    ends_at: str
    limit: int
    budgets: dict[str, int]
    overage: dict[str, Any]
    root_scope: str | None
    observed: bool
    """It is there if the step was admitted under the enforcement "observe"."""
    rules: dict[str, Any]
    """For what could not reach the database at its time: who was observed then. See `rules_in_outage`."""
    unguarded: dict[str, Any]
    """For a call that went ahead in an outage: what the guard would have been asked."""


class ReceiptJson(TypedDict):
    organization_id: str
    provider: str
    model: str
    model_type: str
    provider_type: ProviderType
    credential_source: CredentialSource
    usage: dict[str, int | None]
    credits: int
    cost_usd: str | None
    response_time_ms: int | None
    summary: str | None


class Entry(ReceiptJson):
    """A step as the journal takes it."""

    step_key: str
    user_id: str | None
    team: NotRequired[str | None]
    source: str
    source_id: str | None
    namespace: str | None
    workflow_id_hex: str | None
    run_id: str
    is_local: bool
    ticket: Ticket
    root: NotRequired[RunName | None]
    refundable: NotRequired[RunName | None]
    """The run whose failure refunds this step."""
    idempotency_key: NotRequired[str | None]
    history_bytes: NotRequired[int | None]
    started_at: NotRequired[float | None]
    """Of the attempt. An entry that came with a delivered answer has none, so it is always charged."""
    sealed_answer: NotRequired[str]
    """In base64, while the entry waits for the database."""


class AnswerJson(TypedDict, total=False):
    """A chat's five fields, an embedding's `vectors`, or the `payload` of any other call in base64."""

    text: str
    tool_calls: list[dict[str, Any]]
    native: dict[str, Any] | None
    finish_reason: FinishReason
    refusal: str | None
    vectors: list[str]
    payload: str


class Outcome(TypedDict):
    receipt: ReceiptJson
    step_key: str
    tracked: bool
    answer: NotRequired[AnswerJson]
    parts: NotRequired[int]
    """In place of an answer too large for one payload."""
    unrecorded: NotRequired[Entry]
    """The journal entry, if the database could not take it."""
    searchable: NotRequired[bool]
    reads_edits: NotRequired[bool]
    """The worker that answered would have understood an `Edit`."""


def who_pays(payer: Payer) -> tuple[str | None, ...]:
    """What keeps like calls of different payers apart. Without a team, it is what earlier releases used."""
    return payer["organization_id"], payer["user_id"], *([payer["team"]] if "team" in payer else ())


def dumps(value: Any) -> str:
    return well_formed(_ENCODER.encode(value))


def payload(value: Any) -> Payload:
    """JSON that goes through the user's codec but not their converter, which may sort a schema's keys."""
    return Payload(metadata={"encoding": b"json/plain"}, data=dumps(value).encode())


def pack(value: Any) -> RawValue:
    return RawValue(payload(value))


def unpack(value: RawValue) -> Any:
    if value.payload.metadata.get("encoding") != b"json/plain":
        # Not a Stepmeter error, which would end the workflow: a worker that can read it may yet come.
        raise RuntimeError(
            "This process lacks the payload codec that wrote this payload. Give every client the same data "
            "converter, and name it in `data_converter` in stepmeter.toml for Stepmeter's commands."
        )
    return json.loads(value.payload.data)


def count_parts(text: str | bytes) -> int:
    return -(-len(text) // PART_CHARS)


def part(text: str, number: int) -> str:
    return text[number * PART_CHARS : (number + 1) * PART_CHARS]
