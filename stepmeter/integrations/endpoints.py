"""Tells from an HTTP request whether it asks a model, and which."""

import re
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Literal

from stepmeter.core import wire
from stepmeter.core.requests import DEFAULT_MAX_TOKENS, Usage
from stepmeter.core.text import label
from stepmeter.providers.guesses import BYTES_PER_TOKEN
from stepmeter.providers.lenient import Json, as_count, as_object, as_text, parsed
from stepmeter.providers.prompts import LIMIT_FIELDS
from stepmeter.providers.reader import ReplyApi, ReplyReader
from stepmeter.providers.target import Target
from stepmeter.settings import Settings

if TYPE_CHECKING:
    import httpx2

Unmeterable = Literal["unknown_provider", "unpriced_endpoint"]

_APIS: dict[str, ReplyApi] = {
    "responses": "responses",
    "chat/completions": "chat_completions",
    "embeddings": "embeddings",
    "messages": "messages",
}
_PRICED = re.compile(
    rf"(?:/v1)?/(?P<api>{'|'.join(_APIS)})/?|/models/(?P<on_vertex>[^/]+):(?:streamR|r)awPredict"
)
_PRICED_END = re.compile(f"(?:{_PRICED.pattern})$")
_STORAGE = re.compile("/threads/[^/]+/messages$")
_NATIVE = re.compile(r":(?:(?:stream)?generateContent|embedContent|batchEmbedContents)$", re.IGNORECASE)
# Everything else that a provider offers, such as files, token counts and moderation, runs no paid model.
PAID_PATH = re.compile(
    r"(?:/(?:responses(?:/compact)?|completions?|embeddings|batches|decisions|images/\w+"
    r"|audio/(?:speech|trans\w+)|videos(?:/edits|/extensions|/[^/]+/remix)?|fine_tuning/jobs|graders/run"
    r"|(?:threads|evals)/(?:[^/]+/)?runs|submit_tool_outputs|sessions(?:/[^/]+/events)?|invocations|dreams"
    r"|messages|deployments/[^/]+/run|realtime/(?:calls|client_secrets)|model/.+/invoke[\w-]*)"
    r"|(?<!count-tokens):(?:stream)?rawPredict)/?$|" + _NATIVE.pattern,
    re.IGNORECASE,
)
_ATTACHMENT = re.compile(rb'(?:;base64,|"data": ?")[A-Za-z0-9+/=]{1000,}')
_TOKENS_PER_ATTACHMENT = 2000


@dataclass(frozen=True)
class ModelCall:
    """A request that can be metered. It is the ledger's `Content`."""

    provider: str
    model: str
    api: ReplyApi
    content: bytes = field(repr=False)
    body: Json = field(repr=False)

    @property
    def is_streamed(self) -> bool:
        return bool(self.body.get("stream"))

    @property
    def lacks_usage(self) -> bool:
        """A Chat Completions stream counts no tokens unless it is asked to."""
        asked = as_object(self.body.get("stream_options")).get("include_usage")
        return self.api == "chat_completions" and self.is_streamed and not asked

    def content_with_usage(self) -> bytes:
        options = {**as_object(self.body.get("stream_options")), "include_usage": True}
        return wire.dumps({**self.body, "stream_options": options}).encode()

    def reader(self, target: Target) -> ReplyReader:
        return ReplyReader(self.api, target, as_count(self.body.get("n")) or 1)

    def check(self, provider: str, model: str) -> None:
        """The caller wrote the request, and the provider is its judge."""

    def most_tokens(self, provider: str) -> Usage:
        text, attachments = _ATTACHMENT.subn(b"", self.content)
        limit = next(filter(None, (as_count(self.body.get(name)) for name in LIMIT_FIELDS)), None)
        longest = (limit or DEFAULT_MAX_TOKENS) * (as_count(self.body.get("n")) or 1)
        return Usage(
            len(text) // BYTES_PER_TOKEN + attachments * _TOKENS_PER_ATTACHMENT,
            0 if self.api == "embeddings" else longest,
        )


def recognise(settings: Settings, request: "httpx2.Request") -> ModelCall | Unmeterable | None:
    """For a POST to a `PAID_PATH`. None if it is not meant for a model after all."""
    url = request.url
    host, path = (url.scheme, url.host, url.port), url.path
    rests = {
        name: path[len(root) :]
        for name, config in settings.providers.items()
        for origin, root in [_address(config.base_url)]
        if origin == host and path.startswith(f"{root}/")
    }
    priced = {name: found for name, rest in rests.items() if (found := _PRICED.fullmatch(rest))}
    if not priced:
        # Both SDKs send this header. Without it, "/messages" at another address may be anyone's.
        if not (rests or "x-stainless-lang" in request.headers or _NATIVE.search(path)):
            return None
        if _STORAGE.search(path):
            return None
        return "unpriced_endpoint" if rests and not _PRICED_END.search(path) else "unknown_provider"
    found = next(iter(priced.values()))
    api, body = _APIS[found["api"] or "messages"], as_object(parsed(content := _content(request)))
    if content == b"{}":  # How a key is checked.
        return None
    model = (found["on_vertex"] or as_text(body.get("model"))).strip()
    # A background response goes on when its stream is left or cut, and can then be fetched whole.
    if not model or body.get("background"):
        return "unpriced_endpoint"

    def likeness(name: str) -> tuple[bool, bool]:
        key = settings.secrets.platform_keys.get(name)
        return bool(key and key.get_secret_value() == key_in(request)), settings.providers[name].api == api

    # Several providers can share an address.
    provider = max(priced, key=likeness) if len(priced) > 1 else next(iter(priced))
    return ModelCall(provider, label(model), api, content, body)


def key_in(request: "httpx2.Request") -> str | None:
    headers = request.headers
    key: str = headers.get("x-api-key") or headers.get("api-key") or headers.get("authorization", "")
    return key.removeprefix("Bearer ") or None


def _content(request: "httpx2.Request") -> bytes:
    """Empty if it is still to be streamed, which no SDK does with JSON."""
    try:
        return request.content
    except RuntimeError:
        return b""


@cache
def _address(base_url: str) -> tuple[tuple[str, str, int | None], str]:
    from httpx2 import URL

    url = URL(base_url)
    return (url.scheme, url.host, url.port), url.path.rstrip("/")
