"""Tells from an HTTP request whether it asks a model, which one, and what it asks."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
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
from stepmeter.settings.providers import Provider

if TYPE_CHECKING:
    import httpx2

Unmeterable = Literal["unknown_provider", "unpriced_endpoint"]

_PATHS = {name: re.compile(f"(?:{api.paths})/?$") for name, api in APIS.items()}
# One pattern cannot have two groups of a name.
PRICED_PATH = re.compile("|".join(re.sub(r"\?P<\w+>", "", each.pattern) for each in _PATHS.values()))

# What may stand between a provider's `base_url` and an API's path. A cloud's `base_url` is its host's root,
# under which it also speaks OpenAI's and Anthropic's APIs.
_VERSION = re.compile("(?:/v1(?=/))?")
_CLOUD_PREFIXES = {
    "gemini": re.compile(
        r"(?:/v1\w*)?(?:/projects/[^/]+/locations/[^/]+)?"
        r"(?:/publishers/(?:openai/v1|anthropic|[^/]+(?!.*awPredict))|/openai|/endpoints/[^/]+)?(?=/)"
    ),
    "converse": re.compile("(?:/openai|/anthropic)?(?:/v1)?(?=/)"),
}
# `AzureOpenAI` makes its own paths from the resource's address, whatever `base_url` ends in.
_AZURE_PREFIX = re.compile("/openai(?:/v1|/deployments/(?P<model>[^/]+))?(?=/)")
_AZURE_END = re.compile("/openai(?:/v1|/deployments/[^/]+)?$")

_STORAGE = re.compile("/threads/[^/]+/messages$")
_NATIVE = re.compile(
    r"(?::(?:(?:stream|batch)?generateContent|(?:asyncBatch)?embedContent|batchEmbedContents)"
    r"|/model/.+/(?:converse(?:-stream)?|invoke-with-response-stream))$",
    re.IGNORECASE,
)
"""Paths that tell a model call by themselves, whoever sends it."""
_CLOUD_HOST = re.compile(
    r"(?:generativelanguage|aiplatform)[\w.-]*\.googleapis\.com$"
    r"|(?:^|\.)bedrock(?:-runtime|-agent-runtime|-mantle)?(?:-fips)?\.[\w.-]+\.(?:amazonaws\.com|api\.aws)$"
)
_MODEL_SDK = re.compile("google-genai-sdk|litellm|/bedrock/aws4_request")
_AGENT_SESSIONS = re.compile("/(?:sessions(?:/[^/]+/events)?|invocations)/?$")
"""At OpenAI and Anthropic these run a model. At Google and Amazon they only keep a conversation."""
_PLATFORMS_ACCOUNT = re.compile(r"/projects/[^/]+/locations/|/model/arn:[\w-]+:\w+:[\w-]*:\d+:")
# Everything else that a provider offers, such as files, token counts and moderation, runs no paid model.
PAID_PATH = re.compile(
    r"(?:/(?:completions?|batches|decisions|images/\w+"
    r"|audio/trans\w+|videos(?:/edits|/extensions|/[^/]+/remix)?|fine_tuning/jobs|graders/run"
    r"|(?:threads|evals)/(?:[^/]+/)?runs|submit_tool_outputs|sessions(?:/[^/]+/events)?|invocations|dreams"
    r"|deployments/[^/]+/run|realtime/(?:calls|client_secrets)|model/.+/invoke[\w-]*"
    r"|interactions|batchPredictionJobs|tuningJobs|tunedModels"  # Google's
    r"|async-invoke|model-invocation-job|guardrail/.+/apply|retrieveAndGenerate\w*|rerank|sessions/[^/]+/text)"
    r"|(?<!count-tokens):(?:(?:stream)?rawPredict|predict(?:LongRunning)?))/?$"
    rf"|{_NATIVE.pattern}|{PRICED_PATH.pattern}",
    re.IGNORECASE,
)
_BOUNDARY = re.compile(r'^multipart/.*?boundary="?([^";]+)', re.IGNORECASE)
_FIELD_NAME = re.compile(rb'[; ]name="?([^";\r]*)')


@dataclass(frozen=True)
class Route:
    provider: str
    root: str
    """The part of the path that the provider's `base_url` accounts for."""
    api: str | None = None
    """None if the path is that of no API which Stepmeter can price."""
    model: str | None = None
    is_streamed: bool = False
    """These two say what the path says, which the body need not repeat."""
    is_azures_own: bool = False
    """Whether the path is one of Azure's that take a key only as `api-key`."""


def _routes_to(settings: Settings, url: "httpx2.URL") -> Iterator[Route]:
    """One for each provider whose address the URL is under."""
    for name, config in settings.providers.items():
        origin, root = _address(config.base_url)
        if origin != (url.scheme, url.host, url.port):
            continue
        route = None
        if url.path.startswith(f"{root}/"):
            prefix = _CLOUD_PREFIXES.get(config.api, _VERSION).match(url.path, len(root))
            route = _route(name, config, root, url.path[prefix.end() if prefix else len(root) :])
        if not (route and route.api) and (_AZURE_END.search(root) or config.is_on(name, "azure")):
            route = _azure_route(name, config, _AZURE_END.sub("", root), url.path) or route
        if route:
            yield route


def _azure_route(name: str, config: Provider, resource: str, path: str) -> Route | None:
    if not (prefix := path.startswith(resource) and _AZURE_PREFIX.match(path, len(resource))):
        return None
    route = _route(name, config, f"{resource}/openai", path[prefix.end() :])
    is_own = not prefix[0].endswith("/openai/v1")
    return Route(name, route.root, route.api, prefix["model"], route.is_streamed, is_own)


def _route(name: str, config: Provider, root: str, rest: str) -> Route:
    for api, paths in _PATHS.items():
        if APIS[api].cloud in (None, config.api) and (found := paths.match(rest)):
            groups = found.groupdict()
            return Route(name, root, api, groups.get("model"), bool(groups.get("stream")))
    return Route(name, root)


@cache
def _address(base_url: str) -> tuple[tuple[str, str, int | None], str]:
    from httpx2 import URL

    url = URL(base_url)
    return (url.scheme, url.host, url.port), url.path.rstrip("/")


@dataclass(frozen=True)
class ModelCall:
    """A request that can be metered. It is the ledger's `Content`."""

    provider: str
    model: str
    api: str
    is_streamed: bool
    content: bytes = field(repr=False)
    body: Json = field(repr=False)
    key_header: str = "authorization"
    """Where a customer's key goes."""
    is_alias: bool = False
    """Whether `model` is an Azure deployment or a stored prompt, so that only the reply names the model."""
    names_platforms_account: bool = False
    """Whether the address is in a Google project or an AWS account, which no customer's key can use."""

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
        return ReplyReader(self.api, target, as_count(self.body.get("n")) or 1, self.body)

    def quantity(self) -> Decimal | None:
        """The images, characters or seconds that it asks for."""
        api = APIS[self.api]
        return api.measure(api.from_request(self.body)).quantity if api.is_media else None

    def check(self, provider: str, model: str) -> None:
        """The caller wrote the request, and the provider is its judge."""

    def most_tokens(self, provider: str) -> Usage:
        return APIS[self.api].guess(self.body)


def recognise(settings: Settings, request: "httpx2.Request") -> ModelCall | Unmeterable | None:
    """For a POST to a `PAID_PATH`. None if it is not meant for a model after all."""
    routes = list(_routes_to(settings, request.url))
    if not (priced := [route for route in routes if route.api]):
        return _gap(settings, request, routes)

    def likeness(route: Route) -> tuple[bool, bool, bool, int]:
        key, api = settings.secrets.platform_keys.get(route.provider), settings.providers[route.provider].api
        has_key = bool(key and key.get_secret_value() == key_in(request))
        # Where a cloud also speaks OpenAI's API, a provider that is set up for that comes first.
        return has_key, APIS[api].cloud == APIS[route.api or ""].cloud, api == route.api, len(route.root)

    # Several providers can share an address.
    route = max(priced, key=likeness) if len(priced) > 1 else priced[0]
    return _model_call(settings, request, route)


def _model_call(
    settings: Settings, request: "httpx2.Request", route: Route
) -> ModelCall | Unmeterable | None:
    assert route.api
    api, config = APIS[route.api], settings.providers[route.provider]
    # The body may come from an async generator, which cannot be read here.
    if (api.is_media and settings.meter_sdk_calls != "all") or not isinstance(request.stream, Iterable):
        return "unpriced_endpoint"
    content = request.read()  # A form is read here, and then sent from memory.
    if content == b"{}" and not route.model:  # How a key is checked.
        return None
    body = _fields_of(request)
    named = (route.model or as_text(body.get("model"))).strip() or api.default_model
    stored_prompt = as_text(as_object(body.get("prompt")).get("id")).strip()
    # A background response goes on when its stream is left or cut, and can then be fetched whole.
    if not (named or stored_prompt) or body.get("background") is True:
        return "unpriced_endpoint"
    return ModelCall(
        route.provider,
        label(named or stored_prompt),
        route.api,
        route.is_streamed or bool(body.get("stream")),
        content,
        body,
        key_header=_key_header(config, route),
        is_alias=not named or route.is_azures_own or config.is_on(route.provider, "azure"),
        names_platforms_account=bool(APIS[config.api].cloud and _PLATFORMS_ACCOUNT.search(request.url.path)),
    )


def _key_header(config: Provider, route: Route) -> str:
    if config.auth_header != "authorization":
        return config.auth_header
    if APIS[route.api or ""].cloud == "gemini":
        return "x-goog-api-key"
    return "api-key" if route.is_azures_own else "authorization"


def _gap(settings: Settings, request: "httpx2.Request", routes: list[Route]) -> Unmeterable | None:
    path, clouds = request.url.path, [APIS[settings.providers[route.provider].api].cloud for route in routes]
    # OpenAI's and Anthropic's SDKs send this header. Without it, "/messages" elsewhere may be anyone's.
    if "x-stainless-lang" in request.headers or None in clouds:
        asks_model = not _STORAGE.search(path)
    else:
        asks_model = (bool(routes) or is_for_a_cloud(request)) and not _AGENT_SESSIONS.search(path)
    if not asks_model:
        return None
    # A path that could be priced is under the wrong `base_url`, or that of a provider with another `api`.
    is_unknown = not routes or (PRICED_PATH.search(path) and not any(clouds))
    return "unknown_provider" if is_unknown else "unpriced_endpoint"


def is_for_a_cloud(request: "httpx2.Request") -> bool:
    url, sender = request.url, f"{request.headers.get('user-agent')} {request.headers.get('authorization')}"
    is_botocores = "botocore/" in sender.lower() and url.path.startswith("/model/")
    return is_botocores or any(
        (_NATIVE.search(url.path), _CLOUD_HOST.search(url.host), _MODEL_SDK.search(sender))
    )


def key_in(request: "httpx2.Request") -> str | None:
    """The secret that the SDK has put on a request. Of Amazon's signature, only a session's token is one."""
    headers = request.headers
    if headers.get("authorization", "").startswith("AWS4-"):
        token: str | None = headers.get("x-amz-security-token")
        return token
    places = map(headers.get, ("x-api-key", "api-key", "x-goog-api-key", "authorization"))
    key: str = next(filter(None, places), None) or request.url.params.get("key", "")
    return key.removeprefix("Bearer ") or None


def _fields_of(request: "httpx2.Request") -> Json:
    """A form's files are bytes. The parser of the `email` package would take a second over a large one."""
    if not (boundary := _boundary(request)):
        return as_object(parsed(request.content))
    fields: Json = {}
    for part in request.content.split(b"--" + boundary):
        head, _, value = part.removesuffix(b"\r\n").partition(b"\r\n\r\n")
        if name := _FIELD_NAME.search(head):
            text = value if b"filename=" in head else value.decode(errors="replace")
            fields[name[1].decode(errors="replace")] = False if text == "false" else text
    return fields


def repeatable_content(request: "httpx2.Request") -> bytes:
    """The same whenever the same is asked. A form has a new, random boundary each time."""
    boundary = _boundary(request)
    return request.content.replace(boundary, b"") if boundary else request.content


def _boundary(request: "httpx2.Request") -> bytes | None:
    found = _BOUNDARY.search(request.headers.get("content-type", ""))
    return found[1].encode() if found else None
