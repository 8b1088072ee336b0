"""Replies recorded from real providers. They belong to others, so they are read in place, beside the repo."""

import json
from pathlib import Path

import pytest

from stepmeter.testing.provider import RawReply

_PROVIDERS = Path(__file__).resolve().parents[2] / "shared" / "recorded" / "providers"


def provider_recordings():
    """One pytest param for each recording, named after its file. Its value is the parsed JSON."""
    if not _PROVIDERS.is_dir():
        absent = pytest.mark.skip(reason="../shared/recorded/providers is absent")
        return [pytest.param(None, id="absent", marks=absent)]
    paths = sorted(_PROVIDERS.glob("*.json"))
    return [pytest.param(json.loads(path.read_bytes()), id=path.stem) for path in paths]


def raw_reply(recording):
    return RawReply(recording["body"], recording["status"], recording["headers"])
