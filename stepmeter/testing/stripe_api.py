"""A stand-in for the parts of Stripe's API that Stepmeter calls."""

import json
import re
import threading
from collections.abc import Callable
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Self
from urllib.parse import unquote, urlsplit

from stepmeter.testing.stripe_checkout import StripeCheckout
from stepmeter.testing.stripe_events import Json
from stepmeter.testing.stripe_objects import Refusal
from stepmeter.testing.stripe_parameters import decode, faults

_EMBEDDED = 10
_FILTERS = ("customer", "payment_intent", "charge", "invoice", "is_default")
_WRITES: dict[str, tuple[str, Callable[..., Json]]] = {
    "customers": ("CustomerCreate", StripeCheckout._create_customer),
    "checkout/sessions": ("checkout.SessionCreate", StripeCheckout._create_checkout),
    "checkout/sessions/(.+)/expire": ("checkout.SessionExpire", StripeCheckout._expire_checkout),
    "billing_portal/sessions": ("billing_portal.SessionCreate", StripeCheckout._create_portal),
    "invoices": ("InvoiceCreate", StripeCheckout._create_invoice),
    "invoiceitems": ("InvoiceItemCreate", StripeCheckout._create_invoice_item),
    "invoices/(.+)/finalize": ("InvoiceFinalizeInvoice", StripeCheckout._finalize_invoice),
    "invoices/(.+)/pay": ("InvoicePay", StripeCheckout._pay_invoice),
    "invoices/(.+)/void": ("InvoiceVoidInvoice", StripeCheckout._void_invoice),
    "invoices/(.+)/mark_uncollectible": ("InvoiceMarkUncollectible", StripeCheckout._mark_uncollectible),
    "invoices/([^/]+)": ("InvoiceUpdate", StripeCheckout._update_invoice),
    "tax/calculations": ("tax.CalculationCreate", StripeCheckout._calculate_tax),
    "payment_intents": ("PaymentIntentCreate", StripeCheckout._create_intent),
    "payment_intents/(.+)/confirm": ("PaymentIntentConfirm", StripeCheckout._confirm_intent),
    "payment_intents/(.+)/cancel": ("PaymentIntentCancel", StripeCheckout._cancel_intent),
}


@dataclass(frozen=True)
class StripeCall:
    method: str
    path: str
    parameters: Json
    idempotency_key: str | None


class StandInStripe(StripeCheckout):
    """Serves 127.0.0.1 inside a `with` block. Set `stripe.base_url` to `url`, and the key to `api_key`."""

    def __init__(self, port: int = 0) -> None:
        super().__init__()
        self.api_key = "sk_test_standin4Kq8Zr2Wm7Xv"
        self.requests: list[str] = []
        """The path of every request so far."""
        self.failing_with: int | None = None
        """While set, every request gets this status."""
        self.page_size = 100
        self.replies_to_lose = 0
        """The next so many writes take effect, and then their connection drops."""
        self.before: Callable[[StripeCall], int | None] = lambda call: None
        """Runs before each call. It may block, return a status to fail with, or raise `ConnectionError`."""
        self.after: Callable[[StripeCall], int | None] = lambda call: None
        """The same, once the call has taken effect."""
        self._port = port
        self._replies: dict[str, tuple[StripeCall, tuple[int, Json]]] = {}

    def __enter__(self) -> Self:
        stand_in = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self) -> None:
                url, length = urlsplit(self.path), int(self.headers.get("content-length", 0))
                parameters = decode(self.rfile.read(length).decode() or url.query)
                call = StripeCall(self.command, url.path, parameters, self.headers.get("idempotency-key"))
                with suppress(ConnectionError):
                    status, reply, is_replay = stand_in._serve(call, self.headers.get("authorization", ""))
                    body = json.dumps(reply).encode()
                    self.send_response_only(status)
                    self.send_header("Date", self.date_time_string(stand_in._time()))
                    self.send_header("Stripe-Should-Retry", "false")
                    self.send_header("Idempotent-Replayed", str(is_replay).lower())
                    self.send_header("Content-Length", str(len(body)))
                    self.end_headers()
                    self.wfile.write(body)

            do_POST = do_DELETE = do_GET

        class Server(ThreadingHTTPServer):
            request_queue_size = 256

        self._server = Server(("127.0.0.1", self._port), Handler)
        threading.Thread(target=self._server.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._server.shutdown()
        self._server.server_close()

    @property
    def url(self) -> str:
        return f"http://127.0.0.1:{self._server.server_port}"

    def expire_keys(self) -> None:
        """Forgets every idempotency key, as Stripe may after a day."""
        with self._lock:
            self._replies.clear()

    def go_live(self) -> None:
        """Changes `api_key` to a live key, which sees none of the test mode's objects, prices included."""
        with self._lock:
            self.api_key = self.api_key.replace("_test_", "_live_")
            self._objects.clear()
            self._replies.clear()

    def land(self, call: StripeCall) -> None:
        """Carries out a call whose connection `before` dropped, as if it had been held up on its way."""
        with self._lock:
            if call.idempotency_key not in self._replies:
                reply = self._answer(call)
                self._replies |= {call.idempotency_key: (call, reply)} if call.idempotency_key else {}

    def _serve(self, call: StripeCall, authorization: str) -> tuple[int, Json, bool]:
        self.requests.append(call.path)
        secret, key = authorization.removeprefix("Bearer "), call.idempotency_key
        if secret != self.api_key:
            return *Refusal(401, f"Invalid API Key provided: {secret[:8]}****{secret[-4:]}").reply, False
        status = self.failing_with or self.before(call)
        with self._lock:
            earlier, reply = self._replies.get(key or "", (None, None))
            if earlier not in (None, call):
                return *Refusal(400, "The key had other parameters.", type="idempotency_error").reply, False
            if status:
                return *_failure(status), False
            reply = reply or self._answer(call)
            is_lost = call.method == "POST" and self.replies_to_lose > 0
            self.replies_to_lose -= is_lost
            if key:
                self._replies[key] = call, reply
        if is_lost:
            raise ConnectionError
        if status := self.after(call):
            reply = _failure(status)
            # Stripe keeps a failure too, once it has begun the work.
            self._replies |= {key: (call, reply)} if key else {}
        return *reply, earlier is not None

    def _answer(self, call: StripeCall) -> tuple[int, Json]:
        try:
            route = call.path.removeprefix("/v1/")
            if call.method == "DELETE":
                return 200, self._delete(*route.split("/", 1))
            return 200, deepcopy(
                (self._write if call.method == "POST" else self._read)(route, call.parameters)
            )
        except Refusal as refusal:
            return refusal.reply

    def _write(self, route: str, given: Json) -> Json:
        for pattern, (type_name, write) in _WRITES.items():
            if matched := re.fullmatch(pattern, route):
                if found := faults(given, f"{type_name}Params"):
                    raise Refusal(400, f"Invalid parameters: {'; '.join(found)}.")
                if given.get("customer", "").startswith("acct_"):
                    raise Refusal(400, "Pass the id of an account as customer_account.")
                if "customer_account" in given:
                    given = given | {"customer": given["customer_account"]}
                if "customer" in given and self._one(given["customer"], "customer").get("deleted"):
                    raise Refusal(400, f"No such customer: '{given['customer']}'", code="resource_missing")
                return write(self, deepcopy(given), *matched.groups())
        raise Refusal(404, "The stand-in has no such route.")

    def _read(self, route: str, query: Json) -> Json:
        if "customer" in query:
            self._one(query["customer"], "customer")
        parts = re.sub("^(checkout|billing_portal|test_helpers)/", r"\1.", route).split("/")
        match [unquote(part) for part in parts]:
            case ["subscription_items"]:
                return self._page(
                    self._one(query["subscription"], "subscription", 404)["items"]["data"], query
                )
            case ["invoices", id, "lines"]:
                return self._page(self._one(id, "invoice", 404)["lines"]["data"], query)
            case ["invoices", id] if "payments" in query.get("expand", {}).values():
                return _abridged(self._with_payments(self._one(id, "invoice", 404)))
            case ["tax", "settings"]:
                return self._tax_settings()
            case [kinds, id]:
                return _abridged(self._one(id, kinds.removesuffix("s"), 404))
            case [kinds]:
                found = [
                    _abridged(e) for e in self.objects(kinds.removesuffix("s"))[::-1] if _matches(e, query)
                ]
                return self._page(sorted(found, key=lambda each: -each.get("created", 0)), query)
        raise Refusal(404, "The stand-in has no such route.")

    def _page(self, objects: list[Json], query: Json) -> Json:
        after = query.get("starting_after")
        start = [each["id"] for each in objects].index(after) + 1 if after else 0
        end = start + min(int(query.get("limit", 10)), self.page_size)
        return {"object": "list", "data": objects[start:end], "has_more": end < len(objects)}


def _matches(payload: Json, query: Json) -> bool:
    query = {name.removesuffix("_account"): value for name, value in query.items()}
    parent = (payload.get("parent") or {}).get("subscription_details") or payload
    wanted = query.get("status")
    return (
        all(str(payload.get(name)).lower() == query[name].lower() for name in _FILTERS if name in query)
        and all(
            payload[name] in query[f"{name}s"].values()
            for name in ("type", "lookup_key")
            if f"{name}s" in query
        )
        and query.get("subscription") in (None, parent.get("subscription"))
        and (wanted in ("all", payload.get("status")) if wanted else not _is_ended_subscription(payload))
    )


def _is_ended_subscription(payload: Json) -> bool:
    return payload["object"] == "subscription" and payload.get("status") == "canceled"


def _abridged(payload: Json) -> Json:
    for field in ("items", "lines"):
        if len(data := payload.get(field, {}).get("data", ())) > _EMBEDDED:
            return {**payload, field: {"object": "list", "data": data[:_EMBEDDED], "has_more": True}}
    return payload


def _failure(status: int) -> tuple[int, Json]:
    return Refusal(status, "The stand-in was told to fail.").reply
