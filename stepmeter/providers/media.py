"""Images, speech and transcription. Besides any tokens, each has a unit: images, characters and seconds.

A reply may not state its units. So each API's `from_request` says what was asked for, and its `measure` finds
that among the reply's fields. Given nothing else, `measure` tells what the guard must have room for.
"""

import re
import struct
from dataclasses import replace
from decimal import Decimal
from math import ceil

from stepmeter.core.requests import Usage
from stepmeter.providers.failures import Fault, is_error
from stepmeter.providers.guesses import BYTES_PER_TOKEN
from stepmeter.providers.lenient import MAX_COUNT, Json, as_count, as_object, as_text, parsed
from stepmeter.providers.streams import DONE, Assembly
from stepmeter.providers.target import Measurement
from stepmeter.providers.tokens import measure_chat

_IMAGE_FIELDS = ("b64_json", "url", "bytesBase64Encoded", "gcsUri", "base64")
_MOST_TOKENS_PER_IMAGE = 6240
_TOKENS_PER_PREVIEW = 100
_AUDIO_TOKENS_PER_SECOND = 10
_SPOKEN_CHARACTERS_PER_SECOND = 14
_LEAST_BYTES_PER_SECOND = 4000
"""32 kbit, which is low even for speech."""
_CUE_END = re.compile(r"--> (?:(\d{1,3}):)?(\d\d):(\d\d)[,.](\d{3})")


def images_asked(sent: Json) -> Json:
    count = sent.get("n") or as_object(sent.get("imageGenerationConfig")).get("numberOfImages")
    if "instances" in sent:  # Imagen makes four unless it is told otherwise.
        count = as_object(sent.get("parameters")).get("sampleCount") or 4
    return {"images_asked": as_count(count) or 1}


def image_tokens(sent: Json) -> Usage:
    images = images_asked(sent)["images_asked"]
    return Usage(10 + len(as_text(sent.get("prompt"))) // BYTES_PER_TOKEN, images * _MOST_TOKENS_PER_IMAGE)


def holds_images(body: Json) -> bool:
    return not is_error(body) and _images_in(body) > 0


def measure_images(body: Json) -> Measurement:
    counts, counted = as_object(body.get("usage")), measure_chat(body)
    units = {
        "input_image_tokens": as_count(as_object(counts.get("input_tokens_details")).get("image_tokens")),
        # Without details, all of the output is image.
        "output_image_tokens": counted.price_units.get("output_image_tokens", counted.usage.output_tokens),
    }
    return replace(
        counted,
        price_units={name: count for name, count in units.items() if count},
        quantity=Decimal(_images_in(body) or body.get("images_asked", 1)),
    )


def _images_in(body: Json) -> int:
    """As OpenAI, Imagen and Bedrock's models list them. One that a filter has held back has no content."""
    lists = (body.get(name) for name in ("data", "predictions", "images", "artifacts"))
    items = (item for each in lists if isinstance(each, list) for item in each)
    return sum(bool(as_text(item) or any(map(as_object(item).get, _IMAGE_FIELDS))) for item in items)


class ImageAssembly(Assembly):
    def __init__(self) -> None:
        self._images: list[Json] = []
        self._usage: Json = {}

    def add(self, event: Json) -> str:
        kind = as_text(event.get("type"))
        if is_error(event):
            raise Fault(event)
        if kind.endswith(".partial_image"):
            self.streamed_bytes += _TOKENS_PER_PREVIEW * BYTES_PER_TOKEN
        elif kind.endswith(".completed"):
            self._images.append({"b64_json": bool(event.get("b64_json"))})
            self._usage = as_object(event.get("usage")) or self._usage
            self.finished = self.has_final_counts = True
        self.ended = event is DONE or len(self._images) >= self.choices
        return ""

    def body(self) -> Json:
        return {"data": self._images, "usage": self._usage}


def characters_asked(sent: Json) -> Json:
    return {"characters": len(as_text(sent.get("input")))}


def uncounted(sent: Json) -> Usage:
    """Speech is held for by its characters, because most replies count no tokens."""
    return Usage()


def holds_speech(body: Json) -> bool:
    return bool(body.get("has_audio"))


def measure_speech(body: Json) -> Measurement:
    characters, counted = body.get("characters", 0), measure_chat(body)
    units = {"output_audio_tokens": counted.usage.output_tokens or 0}
    return replace(counted, price_units=units, quantity=Decimal(characters))


class SpeechAssembly(Assembly):
    def __init__(self) -> None:
        self._usage: Json = {}

    def add(self, event: Json) -> str:
        sound = event.get("bytes") or event.get("audio")
        # A proxy may send its error where the sound should be.
        is_json = isinstance(sound, bytes) and not self.has_opaque_content and sound.startswith(b'{"')
        if is_json or is_error(event):
            raise Fault(as_object(parsed(event.get("bytes", ""))) or event)
        self.has_opaque_content |= bool(sound)
        if event is DONE or event.get("type") == "speech.audio.done":
            self._usage = as_object(event.get("usage")) or self._usage
            self.finished = self.has_final_counts = self.ended = True
        return ""

    def body(self) -> Json:
        return {"has_audio": self.has_opaque_content, "usage": self._usage}


def seconds_sent(sent: Json) -> Json:
    """Only a WAV file tells its length undecoded. Any other is given the most that it could have."""
    upload = sent.get("file")
    sound = upload if isinstance(upload, bytes) else b""
    at = sound.find(b"fmt ", 12, 4096) if sound[8:12] == b"WAVE" else -1
    # The format chunk states the bytes in a second.
    if 0 <= at <= len(sound) - 24 and (per_second := struct.unpack_from("<I", sound, at + 16)[0]):
        return {"wav_seconds": len(sound[at + 32 :]) / per_second}
    return {"most_seconds": len(sound) / _LEAST_BYTES_PER_SECOND}


def transcription_tokens(sent: Json) -> Usage:
    tokens = ceil(_AUDIO_TOKENS_PER_SECOND * sum(seconds_sent(sent).values()))
    return Usage(10 + tokens + len(as_text(sent.get("prompt"))) // BYTES_PER_TOKEN, 10 + tokens)


def holds_transcript(body: Json) -> bool:
    """The transcript of silence is empty, and is an answer."""
    return not is_error(body) and isinstance(body.get("text"), str)


def measure_transcription(body: Json) -> Measurement:
    counts, counted = as_object(body.get("usage")), measure_chat(body)
    tokens = as_count(as_object(counts.get("input_token_details")).get("audio_tokens")) or 0
    stated = _seconds(counts.get("seconds")) or _seconds(body.get("duration"))
    seconds = stated or _seconds(tokens / _AUDIO_TOKENS_PER_SECOND) or _estimated_seconds(body)
    return replace(
        counted,
        price_units={"input_audio_tokens": tokens},
        quantity=seconds,
        is_estimated=not (stated or tokens),
    )


def _estimated_seconds(body: Json) -> Decimal:
    """For a transcript in plain text or as subtitles, which comes with no usage."""
    if wav := _seconds(body.get("wav_seconds")):
        return wav
    seconds, text = body.get("most_seconds", 0), body.get("text")
    if isinstance(text, str) and (cues := _CUE_END.findall(text)):
        hours, minutes, whole, milliseconds = (int(part or 0) for part in cues[-1])
        seconds = 3600 * hours + 60 * minutes + whole + milliseconds / 1000
    elif isinstance(text, str):
        seconds = min(seconds, len(text) / _SPOKEN_CHARACTERS_PER_SECOND)
    return Decimal(max(1, ceil(seconds)))


def _seconds(value: object) -> Decimal | None:
    number = parsed(value) if isinstance(value, str) else value
    is_sound = isinstance(number, int | float) and 0 < number <= MAX_COUNT
    return Decimal(f"{number:.3f}") if is_sound else None


class TranscriptAssembly(Assembly):
    def __init__(self) -> None:
        self._plain = bytearray()
        self._texts: list[str] = []
        self._last: Json = {}

    def add(self, event: Json) -> str:
        if is_error(event):
            raise Fault(event)
        if isinstance(piece := event.get("bytes"), bytes):
            self._plain += piece
        elif event.get("type") == "transcript.text.done":
            self._last = event
        else:
            self._texts.append(self.counted(event.get("delta") or event.get("text")))
        self.finished = self.has_final_counts = self.ended = event is DONE or bool(self._last)
        return ""

    def body(self) -> Json:
        if self._plain.lstrip().startswith(b"{"):
            return as_object(parsed(bytes(self._plain)))
        return self._last or {"text": self._plain.decode(errors="replace") or "".join(self._texts)}
