"""Refuses what can be refused before a provider is paid."""

import json
import re
from base64 import b64decode
from collections import Counter

from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.messages import Message
from stepmeter.core.requests import TOOL_MODES, ChatRequest, EmbedRequest
from stepmeter.core.text import quoted
from stepmeter.providers.models import refused_argument
from stepmeter.providers.prompts import LIMIT_FIELDS, is_inline, options_for
from stepmeter.providers.schemas import tool_schema, with_object_root
from stepmeter.settings.providers import Provider

_RESERVED = {
    name: remedy
    for names, remedy in (
        ("model models fallbacks", "Use the step's `model` and `fallbacks`, which are metered."),
        ("stream stream_options", "Use the step's `stream`."),
        ("input messages conversation previous_response_id", "Pass the whole conversation to the step."),
        ("instructions", "Use the step's `system`."),
        ("background background_options", "A step waits for its answer; give it a longer timeout instead."),
        ("n best_of", "A step has one answer; run one step for each."),
        ("functions function_call", "Use the step's `tools`."),
        ("audio modalities", "A step answers in text; put other calls in a `@metered` activity."),
        ("extra_body extra_headers extra_query betas", "Options are fields of the request body itself."),
    )
    for name in names.split()
}
MAX_TEXTS = 2048
MAX_GEMINI_TEXTS = 100
MAX_DIMENSIONS = 100_000
_FORMAT_HOLDERS = ("text", "output_config")
_TOOL_NAME = re.compile(r"[A-Za-z0-9_-]{1,128}")
_IMAGE_URL = re.compile(r"https?://\S|data:image/[\w.+-]+;base64,.", re.IGNORECASE)
_PDF_URL = re.compile(r"https?://\S|data:application/pdf;base64,.", re.IGNORECASE)


def check_chat(provider: str, config: Provider, request: ChatRequest, model: str) -> None:
    """Raises `InvalidRequest` if the request cannot succeed, or its options would go around the meter."""
    if request.max_tokens is not None and (type(request.max_tokens) is not int or request.max_tokens < 1):
        raise InvalidRequest("`max_tokens` must be a whole number, 1 or more.")
    for message in request.messages:
        _check_message(message)
        _check_documents(provider, config, message)
    if not any(
        m.role != "system" and (m.content.strip() or m.images or m.documents or m.tool_calls)
        for m in request.messages
    ):
        raise InvalidRequest("The prompt is empty. Give the step some text or an image.")
    _check_tool_results(request.messages)
    _check_options(provider, request)
    _check_tools(provider, config, request)
    _check_sampling(config, request, model)
    arguments = [call.arguments for message in request.messages for call in message.tool_calls]
    schemas = [request.output and request.output.json_schema, *(tool.parameters for tool in request.tools)]
    _check_json("Schemas and tool arguments", [arguments, schemas])


def check_embedding(provider: str, config: Provider, request: EmbedRequest, model: str) -> None:
    if config.api == "messages":
        raise InvalidRequest(
            f"Provider {quoted(provider)} has no embeddings API. "
            'Use a model such as "openai:text-embedding-3-small".'
        )
    if not request.texts or not all(text.strip() for text in request.texts):
        raise InvalidRequest("Give at least one text to embed, and no empty ones.")
    most = config.max_embedding_texts or (
        MAX_GEMINI_TEXTS if config.is_on(provider, "gemini", "generativelanguage") else MAX_TEXTS
    )
    if len(request.texts) > most:
        raise InvalidRequest(
            f"Provider {quoted(provider)} embeds at most {most:,} texts in a call. "
            "Use several steps, or raise its `max_embedding_texts` if the host takes more."
        )
    if request.dimensions is not None:
        checks.whole_number("dimensions", request.dimensions, 1, MAX_DIMENSIONS)


def _check_message(message: Message) -> None:
    if message.role not in ("system", "user", "assistant", "tool") or not isinstance(message.content, str):
        raise InvalidRequest("A message needs text content and the role system, user, assistant or tool.")
    if message.tool_calls and message.role != "assistant":
        raise InvalidRequest("Only an assistant message can hold tool calls.")
    if (message.images or message.documents) and message.role not in ("user", "tool"):
        raise InvalidRequest("Only a user message or a tool result can hold images or documents.")
    for image in message.images:
        if not _IMAGE_URL.match(image.url):
            raise InvalidRequest(
                f"The image {quoted(image.url)} is neither a web address nor a base64 `data:image/` URL. "
                "For a file, use `Image.from_bytes`."
            )


def _check_documents(provider: str, config: Provider, message: Message) -> None:
    for document in message.documents:
        if not _is_pdf(document.url) or not 0 < len(document.name) <= 255:
            raise InvalidRequest(
                f"The document {quoted(document.name)} needs a short name, and a web address or the bytes "
                "of a PDF. For a file, use `Document.from_bytes`."
            )
        if (
            config.api == "chat_completions"
            and not is_inline(document.url)
            and not config.is_on(provider, "openrouter")
        ):
            raise InvalidRequest(
                f"Provider {quoted(provider)} cannot fetch a document. Use `Document.from_bytes`."
            )


def _is_pdf(url: str) -> bool:
    try:
        return bool(_PDF_URL.match(url)) and (
            not is_inline(url) or b"%PDF" in b64decode(url.partition(",")[2])
        )
    except ValueError:
        return False


def _check_sampling(config: Provider, request: ChatRequest, model: str) -> None:
    is_messages = config.api == "messages"
    highest = 1 if is_messages else 2
    if request.temperature is not None and not 0 <= request.temperature <= highest:
        raise InvalidRequest(f"`temperature` must be from 0 to {highest} for this provider.")
    if what := refused_argument(model, request, is_messages=is_messages):
        raise InvalidRequest(f"The model {quoted(model)} refuses {what}. Leave it out, or use another model.")


def _check_tool_results(messages: list[Message]) -> None:
    waiting: Counter[str] = Counter()
    for message in messages:
        if message.role == "tool":
            if message.tool_call_id is None or message.tool_call_id not in waiting:
                raise InvalidRequest(
                    f"The tool result for {quoted(str(message.tool_call_id))} answers no open tool call. "
                    "Append the step's `message`, then one `Message.tool_result` for each of its calls."
                )
            waiting[message.tool_call_id] -= 1
            if not waiting[message.tool_call_id]:
                del waiting[message.tool_call_id]
        elif waiting:
            break
        else:
            waiting = Counter(call.id for call in message.tool_calls)
    if waiting:
        raise InvalidRequest(
            f"The tool call {quoted(next(iter(waiting)))} has no result. "
            "Put a `Message.tool_result` for it straight after the message that holds the call."
        )


def _check_tools(provider: str, config: Provider, request: ChatRequest) -> None:
    names: set[str] = set()
    for tool in request.tools:
        # Compatible hosts each have their own rule for names.
        if not (tool.name if config.api == "chat_completions" else _TOOL_NAME.fullmatch(tool.name)):
            raise InvalidRequest(
                f"The tool name {quoted(tool.name)} must be 1 to 128 letters, digits, _ or -."
            )
        if tool.name in names:
            raise InvalidRequest(f"Two tools are named {quoted(tool.name)}. Rename one.")
        if with_object_root(tool.parameters).get("type") != "object":
            raise InvalidRequest(f'The parameters of {quoted(tool.name)} must be a schema of type "object".')
        if tool_schema(tool, config.api) is None:
            raise InvalidRequest(
                f"This provider cannot enforce the parameters of {quoted(tool.name)}. "
                "Leave out `strict`, or use a smaller schema of typed, closed objects."
            )
        names.add(tool.name)
    if request.tool_choice is not None and not (names or options_for(provider, request).get("tools")):
        raise InvalidRequest("`tool_choice` needs `tools`.")
    if request.tool_choice not in (None, *TOOL_MODES, *names):
        raise InvalidRequest(
            '`tool_choice` must be "auto", "none", "required" or the name of one of the `tools`.'
        )


def _check_options(provider: str, request: ChatRequest) -> None:
    options = options_for(provider, request)
    where = f"provider_options[{quoted(provider)}]"
    if not isinstance(options, dict):
        raise InvalidRequest(f"{where} must be a dict of request fields.")
    for name, value in options.items():
        if remedy := _conflict(request, name, value):
            raise InvalidRequest(f"{where} cannot set {quoted(name)}. {remedy}")
    _check_json(where, options)


def _check_json(what: str, value: object) -> None:
    try:
        json.dumps(value, allow_nan=False)
    except (TypeError, ValueError):
        raise InvalidRequest(f"{what} must hold only JSON values, without NaN or infinity.") from None


def _conflict(request: ChatRequest, name: str, value: object) -> str | None:
    if name in LIMIT_FIELDS and request.max_tokens is not None:
        return "The step's `max_tokens` already does."
    if name == "tools" and not isinstance(value, list | tuple):
        return "It must be a list, which is added to the step's `tools`."
    sets_format = name in _FORMAT_HOLDERS and (not isinstance(value, dict) or "format" in value)
    if request.output and (sets_format or name == "response_format"):
        return "The step's `output` already sets the format."
    return _RESERVED.get(name)
