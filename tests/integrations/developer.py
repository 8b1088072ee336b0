"""A developer's machine, on which every SDK is set up for a "real" provider. That is a second stand-in."""

import socket

import pytest

from stepmeter.testing import StandInProvider

REAL_KEY = "the-developers-own-key"
_ADDRESSES = """OPENAI_BASE_URL OPENAI_API_BASE AZURE_OPENAI_ENDPOINT AZURE_API_BASE ANTHROPIC_BASE_URL
    ANTHROPIC_API_BASE ANTHROPIC_BEDROCK_BASE_URL ANTHROPIC_VERTEX_BASE_URL GOOGLE_GEMINI_BASE_URL
    GOOGLE_VERTEX_BASE_URL GEMINI_API_BASE AWS_ENDPOINT_URL AWS_BEDROCK_RUNTIME_ENDPOINT
    AWS_BEDROCK_BASE_URL ANTHROPIC_BEDROCK_MANTLE_BASE_URL ANTHROPIC_AWS_BASE_URL ANTHROPIC_FOUNDRY_BASE_URL
    ANTHROPIC_GOOGLE_CLOUD_BASE_URL"""
_KEYS = """OPENAI_API_KEY AZURE_OPENAI_API_KEY AZURE_OPENAI_AD_TOKEN AZURE_API_KEY ANTHROPIC_API_KEY
    ANTHROPIC_AUTH_TOKEN GOOGLE_API_KEY GEMINI_API_KEY AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY
    AWS_SESSION_TOKEN ANTHROPIC_AWS_API_KEY ANTHROPIC_FOUNDRY_API_KEY"""


@pytest.fixture
def real(monkeypatch):
    """Whatever goes wrong in a test, nothing can leave this machine. Import it to use it."""
    look_up = socket.getaddrinfo

    def only_loopback(host, *args, **kwargs):
        assert host in ("127.0.0.1", b"127.0.0.1"), host
        return look_up(host, *args, **kwargs)

    monkeypatch.setattr(socket, "getaddrinfo", only_loopback)
    monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
    monkeypatch.setenv("NO_GCE_CHECK", "true")
    with StandInProvider() as provider:
        for name in _ADDRESSES.split():
            has_version = name.startswith(("OPENAI", "ANTHROPIC_VERTEX", "AWS_BEDROCK_BASE"))
            monkeypatch.setenv(name, provider.url + "/v1" * has_version)
        for name in _KEYS.split():
            monkeypatch.setenv(name, REAL_KEY)
        yield provider


def assert_redirected(real, stand_in, calls=1):
    assert (real.requests, len(stand_in.requests)) == ([], calls)
    assert not [each for each in stand_in.requests if REAL_KEY in f"{each.headers} {each.query}"]
