"""A stand-in for the parts of Stripe's API that Stepmeter reads."""

import json
import threading
import time
from copy import deepcopy
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any, Self
from urllib.parse import parse_qsl, unquote, urlsplit

Json = dict[str, Any]

_EMBEDDED = 10
_KINDS = {
    "subscriptions": "subscription",
    "invoices": "invoice",
    "sessions": "checkout.session",
    "charges": "charge",
    "events": "event",
}


class StandInStripe:
    """Serves 127.0.0.1 inside a `with` block. Set `stripe.base_url` to `url`, and the key to `api_key`."""

    def __init__(self, port: int = 0) -> None:
        self.api_key = "sk_test_standin4Kq8Zr2Wm7Xv"
        self.requests: list[str] = []
        """The path of every request so far."""
        self.failing_with: int | None = None
        """While set, every request gets this status."""
        self.page_size = 100
        self.now: int | None = None
        """Stripe's clock in Unix seconds, if it is not to be the real one."""
        self._port = port
        self._objects: dict[str, Json] = {}

    def __enter__(self) -> Self:
        stand_in = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                status, reply = stand_in._reply(self.path, self.headers.get("authorization", ""))
                body = json.dumps(reply).encode()
                self.send_response_only(status)
                self.send_header("Date", self.date_time_string(stand_in.now or time.time()))
                self.send_header("Stripe-Should-Retry", "false")
                self.send_header("Content-Length", str(len(body)))
                self.end_headers()
                self.wfile.write(body)

        self._server = ThreadingHTTPServer(("127.0.0.1", self._port), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self._server.server_port}"

    def happen(self, *events: Json) -> None:
        """Makes these events the latest truth in Stripe, without delivering them."""
        for event in deepcopy(events):
            self._objects[event["id"]] = event
            self._objects[event["data"]["object"]["id"]] = event["data"]["object"]

    def _reply(self, target: str, authorization: str) -> tuple[int, Json]:
        url = urlsplit(target)
        self.requests.append(url.path)
        key = authorization.removeprefix("Bearer ")
        if key != self.api_key:
            return _error(401, f"Invalid API Key provided: {key[:8]}****{key[-4:]}")
        if self.failing_with:
            return _error(self.failing_with, "The stand-in was told to fail.")
        query = dict(parse_qsl(url.query))
        match [unquote(part) for part in url.path.split("/")[2:] if part != "checkout"]:
            case ["subscription_items"] if query.get("subscription") in self._objects:
                return 200, self._page(self._objects[query["subscription"]]["items"]["data"], query)
            case ["invoices", id, "lines"] if id in self._objects:
                return 200, self._page(self._objects[id]["lines"]["data"], query)
            case [kind, id] if id in self._objects and self._objects[id]["object"] == _KINDS.get(kind):
                return 200, _abridged(self._objects[id])
            case [kind] if kind in _KINDS:
                found = [each for each in list(self._objects.values()) if each["object"] == _KINDS[kind]]
                found = [_abridged(each) for each in reversed(found) if _matches(each, query)]
                return 200, self._page(sorted(found, key=lambda each: -each.get("created", 0)), query)
        return _error(404, "No such object")

    def _page(self, objects: list[Json], query: dict[str, str]) -> Json:
        after = query.get("starting_after")
        start = [each["id"] for each in objects].index(after) + 1 if after else 0
        end = start + min(int(query.get("limit", 10)), self.page_size)
        return {"object": "list", "data": objects[start:end], "has_more": end < len(objects)}


def _matches(payload: Json, query: dict[str, str]) -> bool:
    if payload["object"] == "event":
        types = [value for name, value in query.items() if name.startswith("types[")]
        return not types or payload["type"] in types
    parent = (payload.get("parent") or {}).get("subscription_details") or payload
    if "subscription" in query and parent.get("subscription") != query["subscription"]:
        return False
    if "status" not in query:
        return payload.get("status") != "canceled"
    return query["status"] in ("all", payload.get("status"))


def _abridged(payload: Json) -> Json:
    for field in ("items", "lines"):
        if len(data := payload.get(field, {}).get("data", ())) > _EMBEDDED:
            return {**payload, field: {"object": "list", "data": data[:_EMBEDDED], "has_more": True}}
    return payload


def _error(status: int, message: str) -> tuple[int, Json]:
    return status, {"error": {"type": "invalid_request_error", "message": message}}
