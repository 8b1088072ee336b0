"""Guesses at a call's size from the body of its request, for a price that is needed before the count."""

import json
import re
from base64 import b64decode
from typing import Any

from stepmeter.core.requests import Usage
from stepmeter.providers.lenient import Json, as_count, as_object, as_text
from stepmeter.providers.prompts import LIMIT_FIELDS, is_inline, usual_limit

BYTES_PER_TOKEN = 3
"""Generous: English has about four."""
_TOKENS_PER_IMAGE = 2000
_TOKENS_PER_PAGE = 4000
"""Providers read a page's text and also look at its image."""
_PAGES_BEHIND_A_URL = 50
_BYTES_PER_PAGE = 3000
_AUDIO_CHARS_PER_TOKEN = 160
"""In base64, at 32 kbit and 32 tokens a second."""
_PAGE = re.compile(rb"/Type\s*/Page\b")
_FILE_TYPES = ("document", "document_url", "file", "input_file")
_CONVERSATION_FIELDS = ("system", "instructions", "messages", "input", "prompt")
_SCHEMA_FIELDS = ("tools", "functions", "response_format", "text", "output_config", "output_format")
# Those of Gemini, of Converse, and of the models behind InvokeModel.
_CLOUD_FIELDS = (
    *("contents", "systemInstruction", "system_instruction", "toolConfig"),
    *("inputText", "message", "chat_history", "documents", "promptVariables"),
)
_CLOUD_OPTIONS = ("generationConfig", "generation_config", "inferenceConfig", "textGenerationConfig")
_CLOUD_LIMITS = (
    *("maxOutputTokens", "maxTokens", "maxTokenCount"),
    *("max_new_tokens", "max_gen_len", "max_tokens_to_sample"),
)
_IMAGE_FORMAT = re.compile("^image/|^(png|jpeg|gif|webp)$")
_DOCUMENT_FORMAT = re.compile("^(application|text)/|^(pdf|csv|docx?|xlsx?|html|txt|md)$")


def chat_tokens(body: Json) -> Usage:
    schemas = [json.dumps(body[name], ensure_ascii=False) for name in _SCHEMA_FIELDS if body.get(name)]
    limit = next(filter(None, (as_count(body.get(name)) for name in LIMIT_FIELDS)), usual_limit(body))
    asked = _tokens([*schemas, *map(body.get, _CONVERSATION_FIELDS)])
    return Usage(asked, limit * (as_count(body.get("n")) or 1))


def cloud_tokens(body: Json) -> Usage:
    """For Gemini's and Bedrock's own APIs."""
    options = body | {
        name: each for part in _CLOUD_OPTIONS for name, each in as_object(body.get(part)).items()
    }
    limits = (as_count(options.get(name)) for name in (*_CLOUD_LIMITS, *LIMIT_FIELDS))
    as_chat = {
        "messages": [*map(body.get, (*_CONVERSATION_FIELDS, *_CLOUD_FIELDS))],
        "tools": body.get("tools"),
        "response_format": options.get("responseJsonSchema") or options.get("responseSchema"),
        "max_tokens": next(filter(None, limits), None),
        "n": options.get("candidateCount") or options.get("candidate_count"),
    }
    return chat_tokens(as_chat)


def embedding_tokens(body: Json) -> Usage:
    texts = ("input", "content", "requests", "instances", "inputText", "texts")
    return Usage(_tokens([*map(body.get, texts)]), 0)


def _tokens(waiting: list[Any]) -> int:
    tokens, text_bytes = 10, 0
    while waiting:
        value = waiting.pop()
        if isinstance(value, str):
            text_bytes += len(value.encode(errors="replace"))
        elif isinstance(value, int):  # The caller has split its text into tokens already.
            tokens += 1
        elif isinstance(value, list | tuple):
            waiting += value
        elif isinstance(value, dict) and (
            attached := _cloud_attachment_tokens(value) or _attachment_tokens(value)
        ):
            tokens += attached
        elif isinstance(value, dict) and value.get("type") == "tool_use":
            waiting.append(json.dumps(value, ensure_ascii=False))
        elif isinstance(value, dict):
            waiting += (each for name, each in value.items() if name not in ("type", "role"))
    return tokens + text_bytes // BYTES_PER_TOKEN


def _attachment_tokens(part: Json) -> int:
    """0 if this part of a message is no image, sound or file."""
    kind = as_text(part.get("type"))
    holder = as_object(part.get("source") or part.get(kind)) or part
    if holder.get("type") in ("text", "content"):
        return 0
    data = as_text(holder.get("data") or holder.get("file_data") or holder.get("url") or holder.get(kind))
    if kind == "input_audio" or data.startswith(("data:audio/", "data:video/")):
        return 1 + len(data) // _AUDIO_CHARS_PER_TOKEN
    is_file = kind in _FILE_TYPES or data.startswith("data:application/pdf")
    if is_file and not data.startswith("data:image/"):
        return _file_tokens(data)
    return _TOKENS_PER_IMAGE if is_file or "image" in kind or kind == "computer_screenshot" else 0


def _cloud_attachment_tokens(part: Json) -> int:
    """The same for Gemini's `inlineData` and `fileData`, and for Converse's images, documents and videos."""
    source = as_object(part.get("source"))
    kind = as_text(part.get("mimeType") or part.get("mime_type") or (source and part.get("format")))
    if not kind:
        return 0
    if _IMAGE_FORMAT.search(kind):
        return _TOKENS_PER_IMAGE
    # Google's SDK writes the form of base64 that is safe in a URL.
    data = as_text(part.get("data") or source.get("bytes")).replace("-", "+").replace("_", "/")
    if _DOCUMENT_FORMAT.search(kind) or not data:
        return _file_tokens(data)
    return 1 + len(data) // _AUDIO_CHARS_PER_TOKEN


def _file_tokens(data: str) -> int:
    """`data` is base64, a `data:` URL or a web address. It is empty for a file that the provider holds."""
    if not data or (":" in data[:10] and not is_inline(data)):
        return _PAGES_BEHIND_A_URL * _TOKENS_PER_PAGE
    try:
        content = b64decode(data.rpartition(",")[2] + "==")
    except ValueError:
        content = data.encode(errors="replace")
    if b"%PDF" not in content:
        return 1 + len(content) // BYTES_PER_TOKEN
    # A PDF may compress its list of pages.
    return (len(_PAGE.findall(content)) or min(1 + len(content) // _BYTES_PER_PAGE, 100)) * _TOKENS_PER_PAGE
