"""OpenAI's embeddings API."""

import base64
import struct
from typing import Any

from stepmeter.core.requests import EmbedAnswer, EmbedRequest
from stepmeter.providers.failures import Fault
from stepmeter.providers.lenient import Json, as_count, as_objects
from stepmeter.providers.prompts import given
from stepmeter.providers.target import Reply, Target
from stepmeter.providers.tokens import measure_embeddings


def request_body(target: Target, request: EmbedRequest) -> Json:
    return given(
        model=target.model, input=request.texts, encoding_format="base64", dimensions=request.dimensions
    )


def read_reply(body: Json, request: EmbedRequest | None = None) -> Reply[EmbedAnswer]:
    if body.get("error") or "data" not in body:
        raise Fault(body)
    # The sort is stable, so a host that sends no indexes keeps its order.
    items = sorted(as_objects(body["data"]), key=lambda item: as_count(item.get("index")) or 0)
    if request and len(items) != len(request.texts):
        raise Fault(f"it sent {len(items)} vectors for {len(request.texts)} texts", "server")
    vectors, measurement = [_packed(item.get("embedding")) for item in items], measure_embeddings(body)
    sizes = {len(vector) // 4 for vector in vectors}
    if len(sizes) != 1:
        raise Fault("it sent no vectors, or vectors of different sizes", "server")
    if request and request.dimensions and sizes != {request.dimensions}:
        # Cutting a vector short is sound only for models that were trained for it.
        said = f"it ignores `dimensions`: it sent {sizes.pop():,} numbers, not {request.dimensions:,}"
        raise Fault(said, "bad_request", 200, usage=measurement.usage)
    return Reply(EmbedAnswer([base64.b64encode(vector).decode() for vector in vectors]), measurement)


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
