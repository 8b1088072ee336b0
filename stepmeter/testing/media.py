"""A scripted answer as OpenAI's endpoints for images, speech and transcription would send it."""

import base64
import email
from collections.abc import Callable
from email.policy import HTTP

from stepmeter.testing.bodies import Json
from stepmeter.testing.events import Event, Written, words_in
from stepmeter.testing.http_server import Exchange
from stepmeter.testing.replies import Answer, ProviderRequest


def form_of(exchange: Exchange) -> Json:
    """The fields of a multipart body, with its files as bytes. It is empty for any other body."""
    kind = exchange.headers.get("content-type", "")
    if not kind.startswith("multipart/"):
        return {}
    form = email.message_from_bytes(f"content-type: {kind}\r\n\r\n".encode() + exchange.body, policy=HTTP)
    return {
        str(part.get_param("name", header="content-disposition")): (
            part.get_payload(decode=True) if part.get_filename() else part.get_payload()
        )
        for part in form.iter_parts()
    }


def _usage(answer: Answer) -> Json:
    """Only the newer models count tokens, so an answer has none unless it is given some."""
    usage = answer.usage
    return (
        {"usage": {"input_tokens": usage.input_tokens, "output_tokens": usage.output_tokens}} if usage else {}
    )


def _images(request: ProviderRequest, answer: Answer) -> Written:
    image = {"b64_json": base64.b64encode(answer.text.encode()).decode()}
    return {}, {"created": 0, "data": [image] * int(request.body.get("n", 1)), **_usage(answer)}


def _speech(request: ProviderRequest, answer: Answer) -> Written:
    """The answer's text stands in for the sound."""
    return {"content-type": "audio/mpeg"}, (
        Event(word.encode(), has_text=True) for word in words_in(answer.text)
    )


def _transcription(request: ProviderRequest, answer: Answer) -> Written:
    """The sound is taken to last a second for each word of the answer."""
    if request.body.get("response_format") in ("text", "srt", "vtt"):
        return {"content-type": "text/plain"}, answer.text.encode()
    duration = {"usage": {"type": "duration", "seconds": len(answer.text.split())}}
    return {}, {"text": answer.text, **(_usage(answer) or duration)}


WRITERS: dict[str, Callable[[ProviderRequest, Answer], Written]] = {
    "images": _images,
    "speech": _speech,
    "transcription": _transcription,
}
