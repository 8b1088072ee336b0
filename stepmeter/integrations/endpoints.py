"""Tells from an HTTP request whether it asks a model, and which."""

import re
from dataclasses import dataclass, field
from functools import cache
from typing import TYPE_CHECKING, Literal

from stepmeter.core import wire
from stepmeter.core.requests import Usage
from stepmeter.core.text import label
from stepmeter.providers.apis import APIS
from stepmeter.providers.lenient import Json, as_count, as_object, as_text, parsed
from stepmeter.providers.reader import ReplyReader
from stepmeter.providers.target import Target
from stepmeter.settings import Settings

if TYPE_CHECKING:
    import httpx2

Unmeterable = Literal["unknown_provider", "unpriced_endpoint"]

_PRICED = {name: re.compile(f"(?:/v1)?(?:{api.paths})/?$") for name, api in APIS.items()}
# One pattern cannot have two groups of a name.
_PRICED_END = re.compile("|".join(re.sub(r"\?P<\w+>", "", each.pattern) for each in _PRICED.values()))
_STORAGE = re.compile("/threads/[^/]+/messages$")
_NATIVE = re.compile(r":(?:(?:stream)?generateContent|embedContent|batchEmbedContents)$", re.IGNORECASE)
# Everything else that a provider offers, such as files, token counts and moderation, runs no paid model.
PAID_PATH = re.compile(
    r"(?:/(?:responses/compact|completions?|batches|decisions|images/\w+"
    r"|audio/(?:speech|trans\w+)|videos(?:/edits|/extensions|/[^/]+/remix)?|fine_tuning/jobs|graders/run"
    r"|(?:threads|evals)/(?:[^/]+/)?runs|submit_tool_outputs|sessions(?:/[^/]+/events)?|invocations|dreams"
    r"|deployments/[^/]+/run|realtime/(?:calls|client_secrets)|model/.+/invoke[\w-]*)"
    rf"|(?<!count-tokens):(?:stream)?rawPredict)/?$|{_NATIVE.pattern}|{_PRICED_END.pattern}",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class ModelCall:
    """A request that can be metered. It is the ledger's `Content`."""

    provider: str
    model: str
    api: str
    is_streamed: bool
    content: bytes = field(repr=False)
    body: Json = field(repr=False)

    @property
    def model_type(self) -> str:
        return APIS[self.api].model_type

    @property
    def lacks_usage(self) -> bool:
        """Whether this is a stream that will count no tokens unless we ask it to."""
        asked = as_object(self.body.get("stream_options"))
        return self.is_streamed and not all(map(asked.get, APIS[self.api].usage_options))

    def content_with_usage(self) -> bytes:
        options = as_object(self.body.get("stream_options")) | APIS[self.api].usage_options
        return wire.dumps({**self.body, "stream_options": options}).encode()

    def reader(self, target: Target) -> ReplyReader:
        return ReplyReader(self.api, target, as_count(self.body.get("n")) or 1)

    def check(self, provider: str, model: str) -> None:
        """The caller wrote the request, and the provider is its judge."""

    def most_tokens(self, provider: str) -> Usage:
        return APIS[self.api].guess(self.body)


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
    priced = [name for name, rest in rests.items() if _PRICED_END.match(rest)]
    if not priced:
        # Both SDKs send this header. Without it, "/messages" at another address may be anyone's.
        if not (rests or "x-stainless-lang" in request.headers or _NATIVE.search(path)):
            return None
        if _STORAGE.search(path):
            return None
        return "unpriced_endpoint" if rests and not _PRICED_END.search(path) else "unknown_provider"
    api, found = next((api, at) for api, paths in _PRICED.items() if (at := paths.match(rests[priced[0]])))
    in_path, body = found.groupdict(), as_object(parsed(content := _content(request)))
    if content == b"{}":  # How a key is checked.
        return None
    model = (in_path.get("model") or as_text(body.get("model"))).strip()
    # A background response goes on when its stream is left or cut, and can then be fetched whole.
    if not model or body.get("background"):
        return "unpriced_endpoint"

    def likeness(name: str) -> tuple[bool, bool]:
        key = settings.secrets.platform_keys.get(name)
        return bool(key and key.get_secret_value() == key_in(request)), settings.providers[name].api == api

    # Several providers can share an address.
    provider = max(priced, key=likeness) if len(priced) > 1 else priced[0]
    is_streamed = bool(in_path.get("stream") or body.get("stream"))
    return ModelCall(provider, label(model), api, is_streamed, content, body)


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
