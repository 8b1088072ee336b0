"""OpenAI's embeddings API."""

import base64
import struct
from typing import Any

from stepmeter.core.requests import EmbedAnswer, EmbedRequest
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_count, as_objects
from stepmeter.providers.prompts import given
from stepmeter.providers.target import Target


def request_body(target: Target, request: EmbedRequest, stream: bool) -> Json:
    return given(
        model=target.model, input=request.texts, encoding_format="base64", dimensions=request.dimensions
    )


def holds_answer(body: Json) -> bool:
    return not body.get("error") and any(item.get("embedding") for item in as_objects(body.get("data")))


def read_answer(target: Target, sent: Json, body: Json) -> EmbedAnswer:
    if body.get("error") or "data" not in body:
        raise Fault(body)
    # The sort is stable, so a host that sends no indexes keeps its order.
    items = sorted(as_objects(body["data"]), key=lambda item: as_count(item.get("index")) or 0)
    if len(items) != len(texts := sent.get("input", items)):
        raise Fault(f"it sent {len(items)} vectors for {len(texts)} texts", "server")
    vectors = [_packed(item.get("embedding")) for item in items]
    sizes = {len(vector) // 4 for vector in vectors}
    if len(sizes) != 1:
        raise Fault("it sent no vectors, or vectors of different sizes", "server")
    if (dimensions := sent.get("dimensions")) and sizes != {dimensions}:
        # Cutting a vector short is sound only for models that were trained for it.
        said = f"it ignores `dimensions`: it sent {sizes.pop():,} numbers, not {dimensions:,}"
        raise Fault(said, "bad_request", 200)
    return EmbedAnswer([base64.b64encode(vector).decode() for vector in vectors])


def _packed(vector: Any) -> bytes:
    try:
        raw = (
            base64.b64decode(vector) if isinstance(vector, str) else struct.pack(f"<{len(vector)}f", *vector)
        )
    except (OverflowError, TypeError, ValueError, struct.error):
        raw = b""
    if not raw or len(raw) % 4:
        raise Fault("a vector in the reply is not a list of float32", "server")
    return raw
