"""Guesses at a call's size, for a price that is needed before the provider has counted."""

import json

from stepmeter.core.requests import DEFAULT_MAX_TOKENS, ChatRequest, EmbedRequest
from stepmeter.providers.options import LIMIT_FIELDS, options_for

BYTES_PER_TOKEN = 3
"""Generous: English has about four."""
_TOKENS_PER_IMAGE = 2000


def input_tokens_guess(request: ChatRequest | EmbedRequest) -> int:
    if isinstance(request, EmbedRequest):
        texts, attached = request.texts, 0
    else:
        attached = sum(len(message.images) for message in request.messages) * _TOKENS_PER_IMAGE
        texts = [json.dumps(each.native) if each.native else each.content for each in request.messages]
        texts += [request.system or "", *map(repr, request.tools), repr(request.output or "")]
    return 10 + sum(len(text.encode(errors="replace")) for text in texts) // BYTES_PER_TOKEN + attached


def longest_answer(provider: str, request: ChatRequest | EmbedRequest) -> int:
    """In tokens."""
    if isinstance(request, EmbedRequest):
        return 0
    limits = map(options_for(provider, request).get, LIMIT_FIELDS)
    return request.max_tokens or next((n for n in limits if type(n) is int), DEFAULT_MAX_TOKENS)
