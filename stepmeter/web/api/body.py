"""The base of request bodies."""

from pydantic import BaseModel, ConfigDict


class Body(BaseModel):
    model_config = ConfigDict(extra="forbid", hide_input_in_errors=True, use_attribute_docstrings=True)


class Change(Body):
    reason: str | None = None
    """Shown in the allowance's history."""
