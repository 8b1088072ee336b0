"""The stand-in provider reads a request however a client frames it."""

import json
import socket
from http.client import HTTPConnection
from urllib.parse import urlsplit

import pytest

from stepmeter.testing.provider import StandInProvider

PATH = "/v1/chat/completions"


def body(prompt):
    return json.dumps({"model": "m", "messages": [{"role": "user", "content": prompt}]}).encode()


@pytest.fixture
def provider():
    with StandInProvider(responder=lambda request: f"You said {request.prompt}") as running:
        yield running


def test_chunked_and_plain_requests_share_one_connection(provider):
    connection = HTTPConnection(urlsplit(provider.url).netloc, timeout=30)
    answers = []
    for content in (iter([body("a")[:9], body("a")[9:]]), body("b"), iter([body("c")])):
        connection.request("POST", PATH, content)
        answers.append(json.load(connection.getresponse())["choices"][0]["message"]["content"])
    connection.close()
    assert answers == ["You said a", "You said b", "You said c"]
    assert provider.requests[0].headers["transfer-encoding"] == "chunked"
    assert len({request.client_port for request in provider.requests}) == 1


@pytest.mark.parametrize(
    ("rest", "reply"),
    [
        ("Content-Length: 5\r\nExpect: 100-continue\r\n\r\n", b"HTTP/1.1 100"),
        ("Content-Length: many\r\n\r\n", b""),
        ("Transfer-Encoding: chunked\r\n\r\nxyz\r\n", b""),
    ],
)
def test_a_client_that_waits_is_told_to_go_on_and_a_broken_one_is_dropped(provider, rest, reply):
    with socket.create_connection(("127.0.0.1", urlsplit(provider.url).port), timeout=30) as client:
        client.sendall(f"POST {PATH} HTTP/1.1\r\nHost: x\r\n{rest}".encode())
        assert client.recv(12) == reply
