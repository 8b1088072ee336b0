"""Guesses at a call's size, for a price that is needed before the provider has counted."""

import base64
import json
import re

from stepmeter.core.messages import Document
from stepmeter.core.requests import ChatRequest, EmbedRequest
from stepmeter.providers.prompts import LIMIT_FIELDS, is_inline, options_for, usual_limit

BYTES_PER_TOKEN = 3
"""Generous: English has about four."""
_TOKENS_PER_IMAGE = 2000
_TOKENS_PER_PAGE = 4000
"""Providers read a page's text and also look at its image."""
_PAGES_BEHIND_A_URL = 50
_BYTES_PER_PAGE = 3000
_PAGE = re.compile(rb"/Type\s*/Page\b")


def input_tokens_guess(request: ChatRequest | EmbedRequest) -> int:
    if isinstance(request, EmbedRequest):
        texts, attached = request.texts, 0
    else:
        attached = sum(len(message.images) for message in request.messages) * _TOKENS_PER_IMAGE
        attached += sum(_pages(pdf) for each in request.messages for pdf in each.documents) * _TOKENS_PER_PAGE
        texts = [json.dumps(each.native) if each.native else each.content for each in request.messages]
        texts += [repr(each.tool_calls) for each in request.messages if each.tool_calls and not each.native]
        texts += [request.system or "", *map(repr, request.tools), repr(request.output or "")]
    return 10 + sum(len(text.encode(errors="replace")) for text in texts) // BYTES_PER_TOKEN + attached


def _pages(document: Document) -> int:
    if not is_inline(document.url):
        return _PAGES_BEHIND_A_URL
    content = base64.b64decode(document.url.partition(",")[2])
    # A PDF may compress its list of pages.
    return len(_PAGE.findall(content)) or min(1 + len(content) // _BYTES_PER_PAGE, 100)


def longest_answer(provider: str, request: ChatRequest | EmbedRequest) -> int:
    """In tokens."""
    if isinstance(request, EmbedRequest):
        return 0
    options = options_for(provider, request)
    limits = (n for n in map(options.get, LIMIT_FIELDS) if type(n) is int)
    return request.max_tokens or next(limits, usual_limit(options))
