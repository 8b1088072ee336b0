"""The parts of a conversation. They are plain dataclasses, so any data converter can carry them."""

import base64
from dataclasses import dataclass, field
from typing import Any, Literal, Self

from pydantic import BaseModel


@dataclass(frozen=True)
class Image:
    """An image for the model to see: an `https:` URL that the provider fetches, or a `data:` URL."""

    url: str

    @classmethod
    def from_bytes(cls, data: bytes, media_type: str) -> Self:
        return cls(f"data:{media_type};base64,{base64.b64encode(data).decode()}")


@dataclass(frozen=True)
class Document:
    """A PDF for the model to read: an `https:` URL that the provider fetches, or a `data:` URL."""

    url: str
    name: str = "document.pdf"

    @classmethod
    def from_bytes(cls, data: bytes, name: str = "document.pdf") -> Self:
        return cls(f"data:application/pdf;base64,{base64.b64encode(data).decode()}", name)


@dataclass(frozen=True)
class Tool:
    """A function that the model may ask for. `parameters` is a JSON Schema."""

    name: str
    description: str = ""
    parameters: dict[str, Any] = field(default_factory=lambda: {"type": "object", "properties": {}})
    strict: bool = False
    """Has the provider hold the arguments to the schema."""

    @classmethod
    def from_model(cls, name: str, arguments: type[BaseModel], description: str | None = None) -> Self:
        """A tool whose arguments are a pydantic model. The description defaults to the model's docstring."""
        schema = arguments.model_json_schema()
        return cls(name, description or schema.get("description", ""), schema)


@dataclass(frozen=True)
class ToolCall:
    """The model's request for a tool. `arguments` is None if they were cut off or are not a JSON object."""

    id: str
    name: str
    arguments: dict[str, Any] | None


@dataclass(frozen=True)
class Message:
    """One turn of a conversation."""

    role: Literal["system", "user", "assistant", "tool"]
    content: str = ""
    images: list[Image] = field(default_factory=list)
    tool_calls: list[ToolCall] = field(default_factory=list)
    tool_call_id: str | None = None
    is_error: bool = False
    native: dict[str, Any] | None = field(default=None, repr=False)
    """The provider's own form of an assistant turn, with its thinking or reasoning blocks. Opaque."""
    documents: list[Document] = field(default_factory=list)
    cache: bool = False
    """Asks the provider to cache the prompt up to and including this message."""

    @classmethod
    def tool_result(cls, call: ToolCall, content: str, *, is_error: bool = False) -> Self:
        return cls("tool", content, tool_call_id=call.id, is_error=is_error)
