"""Feeds a reader one reply, without a server."""

import json

from stepmeter.providers.reader import ReplyReader, http_error
from stepmeter.providers.target import Target
from stepmeter.settings.providers import Provider
from tests.providers.host import KEY, sse

TARGET = Target("compat", Provider(base_url="http://127.0.0.1:9"), "some-model", "CUSTOM", KEY)


def read(api, *events, **body):
    reader = ReplyReader(api, TARGET)
    reader.feed((sse(*events).body if events else json.dumps(body)).encode())
    return reader


def refused(status, message, headers=None, **fields):
    return http_error(
        TARGET, status, headers or {}, json.dumps({"error": {"message": message, **fields}}).encode()
    )
