"""Google's own API, which the Gemini API and Vertex share. Only the SDKs' callers use it."""

import re
from collections.abc import Iterator
from dataclasses import replace

from stepmeter.core.requests import Usage
from stepmeter.core.text import label
from stepmeter.providers.endings import names_failure
from stepmeter.providers.failures import Fault, is_error
from stepmeter.providers.lenient import Json, as_count, as_object, as_objects, as_text, parsed, update
from stepmeter.providers.streams import Assembly, EventParser
from stepmeter.providers.target import Measurement
from stepmeter.providers.tokens import extracted

_PAYS_FOR_EACH_PROMPT = re.compile(r"gemini-[12]\b")
_TIER = re.compile("priority|flex")


class GeminiEvents(EventParser):
    """Without `alt=sse` a stream is one JSON array. With it, an error still comes as bare JSON."""

    start = re.compile(rb"\s*(?=\[)|" + EventParser.start.pattern)

    def _read(self, event: bytes) -> Iterator[Json]:
        bare = parsed(event)
        yield from as_objects(bare if isinstance(bare, list) else [bare]) or super()._read(event)


def holds_answer(body: Json) -> bool:
    """A prompt that is blocked gets no candidate. One that is stopped for safety has been answered."""
    reasons = (each.get("finishReason") for each in as_objects(body.get("candidates")))
    return not body.get("error") and any(not names_failure(reason) for reason in reasons)


def measure(body: Json) -> Measurement:
    counts, model = as_object(body.get("usageMetadata")), as_text(body.get("modelVersion"))
    counted = extracted("google", counts)
    searches = {"web_searches": count} if (count := _searches(body, model)) else {}
    tier = _TIER.search(f"{counts.get('serviceTier')} {counts.get('trafficType')}".lower())
    return replace(
        counted,
        response_model=label(model) or None,
        price_units=counted.price_units | searches,
        price_context={"service_tier": tier[0]} if tier else {},
    )


def _searches(body: Json, model: str) -> int:
    """Google bills search grounding for each prompt up to Gemini 2.5, and for each query since."""
    groundings = (as_object(each.get("groundingMetadata")) for each in as_objects(body.get("candidates")))
    lists = (each.get(name) for each in groundings for name in ("webSearchQueries", "imageSearchQueries"))
    queries = {as_text(query) for each in lists if isinstance(each, list) for query in each} - {""}
    return min(len(queries), 1) if _PAYS_FOR_EACH_PROMPT.search(model) else len(queries)


def holds_embeddings(body: Json) -> bool:
    return not body.get("error") and any(map(body.get, ("embedding", "embeddings", "predictions")))


def measure_embeddings(body: Json) -> Measurement:
    """Vertex's `:predict` counts each text apart, and many replies of the Gemini API count nothing."""
    vectors = [as_object(each.get("embeddings")) for each in as_objects(body.get("predictions"))]
    statistics = (as_object(each.get("statistics")) for each in vectors)
    tokens = sum(as_count(each.get("token_count") or each.get("tokenCount")) or 0 for each in statistics)
    if tokens:
        return Measurement(Usage(tokens, 0, 0, 0, 0))
    return extracted("google", as_object(body.get("usageMetadata")))


class GeminiAssembly(Assembly):
    """No event says that it is the last: more can follow a finish reason, so only the body's end tells."""

    def __init__(self) -> None:
        self._body: Json = {}
        self._candidates: dict[int, Json] = {}
        self._unfinished: set[int] = set()

    def add(self, event: Json) -> str:
        if is_error(event):
            raise Fault(event)
        for candidate in as_objects(event.get("candidates")):
            for part in as_objects(as_object(candidate.get("content")).get("parts")):
                self.counted(part.get("text"))
                self.has_opaque_content |= bool(part.keys() - {"text", "thought"})
            index = as_count(candidate.get("index")) or 0
            self._unfinished.add(index)
            if update(self._candidates.setdefault(index, {}), candidate).get("finishReason"):
                self._unfinished.remove(index)
        update(self._body, event)
        if "promptTokenCount" in (counts := as_object(event.get("usageMetadata"))):
            # Each event has running totals, so a count that this one lacks is no longer part of them.
            self._body["usageMetadata"] = counts
        is_blocked = bool(as_object(self._body.get("promptFeedback")).get("blockReason"))
        self.finished = not self._unfinished if self._candidates else is_blocked
        self.has_final_counts = self.finished and "usageMetadata" in self._body
        return ""

    def body(self) -> Json:
        return {**self._body, "candidates": list(self._candidates.values())}
