"""Replies recorded from real providers. They belong to others, so they are read in place, beside the repo."""

import json
from base64 import b64decode
from pathlib import Path

import pytest

from stepmeter.testing.provider import RawReply

_RECORDED = Path(__file__).resolve().parents[2] / "shared" / "recorded"


def provider_recordings(folder="providers"):
    """One pytest param for each recording, named after its file. Its value is the parsed JSON."""
    if not (_RECORDED / folder).is_dir():
        absent = pytest.mark.skip(reason=f"../shared/recorded/{folder} is absent")
        return [pytest.param(None, id="absent", marks=absent)]
    paths = sorted((_RECORDED / folder).glob("*.json"))
    return [pytest.param(json.loads(path.read_bytes()), id=path.stem) for path in paths]


def raw_reply(recording):
    body = b64decode(recording["body_base64"]) if "body_base64" in recording else recording["body"]
    return RawReply(body, recording["status"], recording["headers"])
