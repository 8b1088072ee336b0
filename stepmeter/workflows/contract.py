"""The published input and result of the workflow `stepmeter.invoke`, for callers in any language.

Programs depend on these names, which `docs/reference/invoke-workflow.md` lists. A release may add a field,
but may never change or remove one.
"""

import re
from datetime import timedelta
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field, ValidationError
from pydantic_core import to_json
from temporalio import workflow
from temporalio.common import RetryPolicy

from stepmeter.core.errors import InvalidRequest
from stepmeter.core.results import Receipt
from stepmeter.core.wire import Outcome, Payer, RequestJson
from stepmeter.workflows import requests
from stepmeter.workflows.options import Execution
from stepmeter.workflows.payer import current_payer, payer_within

_Seconds = Annotated[float, Field(ge=0.001, le=366 * 86_400)]
_Objects = list[dict[str, Any]]
_FIELD_NAME = re.compile(r"[A-Za-z_]{1,32}")


class _Labels(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, defer_build=True)

    organization_id: Any = None
    user_id: Any = None
    team: Any = None
    source: str | None = None
    source_id: Any = None
    budget: int | None = None
    refund_on_failure: bool = False


class _StepOptions(BaseModel):
    """The fields that `llm_step` takes as they are. The step's activity checks their values."""

    model_config = _Labels.model_config

    prompt: str | None = None
    messages: _Objects | None = None
    model: str | None = None
    fallbacks: list[str] = []
    system: str | None = None
    max_tokens: int | None = None
    temperature: float | None = None
    reasoning_effort: str | None = None
    cache: bool = False
    images: _Objects = []
    documents: _Objects = []
    tool_choice: str | None = None
    provider_options: dict[str, dict[str, Any]] | None = None
    platform_key: bool = False
    summary: str | None = None


class InvokeInput(_Labels, _StepOptions):
    tools: _Objects = []
    output_schema: dict[str, Any] | None = None
    wait_for_credits_seconds: _Seconds | None = None
    timeout_seconds: _Seconds | None = None
    max_attempts: Annotated[int, Field(ge=1, le=100)] | None = None

    @classmethod
    def read(cls, given: dict[str, Any]) -> "InvokeInput":
        """A field that is null counts as left out, since some languages write an unset field that way."""
        try:
            return cls.model_validate({name: value for name, value in given.items() if value is not None})
        except ValidationError as error:
            problem = error.errors()[0]
        name = str(problem["loc"][0]) if problem["loc"] else ""
        if name in cls.model_fields:
            raise InvalidRequest(f"The input's `{name}` is wrong: {problem['msg']}.")
        # Only what looks like a field's name is repeated, as anything else may be a key.
        which = f"`{name}`" if _FIELD_NAME.fullmatch(name) else "of that name"
        raise InvalidRequest(f"The input has no field {which}. Its fields are {', '.join(cls.model_fields)}.")

    def payer(self) -> Payer:
        """A parent in Python may have named the payer with `bill_to`."""
        around, organization_id = current_payer(), self.organization_id
        if organization_id is None:
            if around is None:
                raise InvalidRequest("Nobody pays for this call. Give the input an `organization_id`.")
            organization_id = around["organization_id"]
        labels = (self.user_id, self.source, self.source_id, self.budget, self.refund_on_failure, self.team)
        return _tied_to_parent(payer_within(organization_id, *labels))

    def step(self) -> tuple[RequestJson, Execution]:
        if (self.prompt is None) == (self.messages is None):
            raise InvalidRequest(
                "Give the input either a `prompt` or `messages`. Instructions go in `system`."
            )
        options = {name: getattr(self, name) for name in _StepOptions.model_fields}
        if self.wait_for_credits_seconds:
            options["wait_for_credits"] = timedelta(seconds=self.wait_for_credits_seconds)
        if self.timeout_seconds:
            options["start_to_close_timeout"] = timedelta(seconds=self.timeout_seconds)
        if self.max_attempts:
            pause = timedelta(seconds=30)
            options["retry_policy"] = RetryPolicy(maximum_interval=pause, maximum_attempts=self.max_attempts)
        request, execution = requests.chat_step(None, None, self.tools, options)
        if self.output_schema is not None:
            request |= requests.as_json({"output": {"name": "output", "json_schema": self.output_schema}})
        return request, execution

    def result(self, outcome: Outcome) -> str:
        """The result's JSON. It raises `InvalidOutput` if an object was asked for and none came."""
        answer = requests.llm_result(outcome, None if self.output_schema is None else JsonObject)
        message = {
            name: getattr(answer.message, name) for name in ("role", "content", "tool_calls", "native")
        }
        result = {
            "text": answer.text,
            "output": answer.output,
            "tool_calls": answer.tool_calls,
            "finish_reason": answer.finish_reason,
            "refusal": answer.refusal,
            "message": message,
            **{name: getattr(answer, name) for name in Receipt.__dataclass_fields__},
        }
        # Other languages' parsers refuse the NaN that Python's would write.
        return to_json(result, inf_nan_mode="null").decode()


class JsonObject(BaseModel):
    """Any object. It is the provider that holds an answer to `output_schema`."""

    model_config = ConfigDict(extra="allow", defer_build=True)


def _tied_to_parent(payer: Payer) -> Payer:
    """Makes a payer that this child has named behave as a `bill_to` in its parent would.

    Otherwise every call would have a budget of its own, and only this child's failure would bring a refund.
    """
    info = workflow.info()
    parent, own_scope, tied = info.parent, info.first_execution_run_id, payer.copy()
    if parent is None:
        return payer
    tied["budgets"] = {scope.replace(own_scope, parent.run_id): n for scope, n in payer["budgets"].items()}
    if payer["root_scope"] == own_scope:
        tied["root_scope"] = (info.root or parent).run_id
    if (refundable := payer.get("refundable")) and refundable["run_id"] == info.run_id:
        workflow_id_hex = parent.workflow_id.encode().hex()
        tied["refundable"] = {**refundable, "workflow_id_hex": workflow_id_hex, "run_id": parent.run_id}
    return tied
