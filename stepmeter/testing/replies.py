"""What the stand-in provider is asked, and the replies it can be told to give."""

import re
import threading
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from datetime import timedelta
from typing import Any, Literal
from urllib.parse import unquote

from stepmeter.core.messages import ToolCall
from stepmeter.core.requests import Api, FinishReason, Usage

StandInApi = (
    Api | Literal["embeddings", "compact", "gemini_embeddings", "invoke", "images", "speech", "transcription"]
)


@dataclass
class ProviderRequest:
    """One model call that reached the stand-in."""

    api: StandInApi
    path: str
    body: dict[str, Any] = field(repr=False)
    headers: dict[str, str] = field(repr=False)
    """Names are in lower case."""
    key: str | None = field(repr=False)
    answered: bool = False
    """True once a whole, successful answer was written."""
    abandoned: bool = False
    """True if the caller hung up before the reply was complete."""
    client_port: int = 0
    """The same for calls that shared a connection."""
    query: str = field(default="", repr=False)

    @property
    def model(self) -> str:
        in_path = re.search(r"/deployments/([^/]+)/|/models/([^/]+):|/model/(.+)/", unquote(self.path))
        return in_path[in_path.lastindex or 0] if in_path else str(self.body.get("model", ""))

    @property
    def stream(self) -> bool:
        return bool(self.body.get("stream")) or self.path.endswith(("-stream", ":streamGenerateContent"))

    @property
    def prompt(self) -> str:
        """The last text from the user, or the last text to embed."""
        turns = self.body.get("messages") or self.body.get("input") or self.body.get("contents") or []
        for turn in reversed(turns if isinstance(turns, list) else [turns]):
            if isinstance(turn, str):
                return turn
            if isinstance(turn, dict) and turn.get("role") == "user":
                content = turn.get("content") or turn.get("parts") or ""
                text = content if isinstance(content, str) else "".join(p.get("text", "") for p in content)
                if text:
                    return text
        return ""


@dataclass(frozen=True)
class Answer:
    """A successful reply, in the shape of whichever API was called. Embeddings ignore its content."""

    text: str = ""
    _: KW_ONLY
    tool_calls: Sequence[ToolCall] = ()
    thinking: str | None = None
    finish_reason: FinishReason | None = None
    """Defaults to what the content implies."""
    refusal: str | None = None
    usage: Usage | None = None
    """Defaults to a token for every four characters. With `Usage()` the reply has no counts."""
    model: str | None = None
    """Defaults to the model that was asked for."""
    delay: timedelta = timedelta(0)
    gate: threading.Event | None = None
    """Nothing is sent until this is set."""
    chunk_delay: timedelta = timedelta(0)
    """The pause after each text chunk of a stream. A chunk is one word."""
    stream_gate: threading.Event | None = None
    """A stream stops after its first text chunk until this is set."""
    cut_after_chunks: int | None = None
    """Drops the connection after this many text chunks; a reply that is not streamed is dropped halfway."""


@dataclass(frozen=True)
class Failure:
    """An HTTP error, in the shape of whichever API was called."""

    status: int
    message: str = "The stand-in provider was told to fail."
    _: KW_ONLY
    type: str | None = None
    """Defaults to the usual one for the status."""
    code: str | None = None
    retry_after: timedelta | None = None
    delay: timedelta = timedelta(0)


@dataclass(frozen=True)
class RawReply:
    """A reply sent exactly as given. A dict is sent as JSON, which is also the default content type."""

    body: str | bytes | dict[str, Any]
    status: int = 200
    headers: Mapping[str, str] = field(default_factory=dict)


ScriptedReply = Answer | Failure | RawReply | str
