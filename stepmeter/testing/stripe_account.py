"""The stand-in's Stripe account: its objects, what each write does to them, and the money that moves."""

import threading
import time
import uuid
from copy import deepcopy
from typing import Any, Literal

from stepmeter.testing.stripe_events import Json, invoice_paid_event, subscription_event

Outcome = Literal["succeed", "card_declined", "authentication_required", "processing"]


class Refusal(Exception):
    def __init__(self, status: int, message: str, **details: Any) -> None:
        self.reply = status, {"error": {"type": "invalid_request_error", "message": message, **details}}


class StripeAccount:
    def __init__(self) -> None:
        self.now: int | None = None
        """Stripe's clock in Unix seconds, if it is not to be the real one."""
        self.charges: list[Json] = []
        """The books: `customer`, `amount`, `currency` and `source` (an object's id) of each payment."""
        self.events: list[Json] = []
        """What Stripe would have sent to the webhook about Stepmeter's payments."""
        self._objects: dict[str, Json] = {}
        self._lock = threading.RLock()

    def happen(self, *events: Json) -> None:
        """Makes these events the latest truth in Stripe, without delivering them."""
        with self._lock:
            for event in deepcopy(events):
                payload = event["data"]["object"]
                self._objects |= {event["id"]: event, payload["id"]: payload}
                if isinstance(customer := payload.get("customer"), str) and customer not in self._objects:
                    self.add("customer", id=customer)

    def add(self, kind: str, **fields: Any) -> Json:
        """Puts any object in the account, such as a "customer" or a "webhook_endpoint"."""
        prefix = {"payment_intent": "pi", "payment_method": "pm", "checkout.session": "cs", "invoice": "in"}
        id = fields.pop("id", None) or f"{prefix.get(kind, kind[:3])}_{uuid.uuid4().hex[:24]}"
        with self._lock:
            self._objects[id] = {"id": id, "object": kind, "created": self._time(), **fields}
            return self._objects[id]

    def add_price(self, id: str, amount: int, *, interval: str | None = None, **fields: Any) -> Json:
        """`amount` is in cents. Without an `interval`, such as "month", it is paid once."""
        recurring = interval and {"interval": interval, "usage_type": "licensed"}
        usual = {"currency": "usd", "active": True, "lookup_key": None, "recurring": recurring}
        return self.add("price", id=id, unit_amount=amount, **usual | fields)

    def add_card(self, customer: str, last4: str = "4242", *, outcome: Outcome = "succeed") -> Json:
        """Saves a card, and makes the customer if need be. The result's "outcome" can be changed later."""
        if customer not in self._objects:
            self.add("customer", id=customer)
        card = {"brand": "visa", "last4": last4}
        return self.add("payment_method", customer=customer, type="card", card=card, outcome=outcome)

    def objects(self, kind: str) -> list[Json]:
        """All of one kind, oldest first. To change one in Stripe, change it."""
        with self._lock:
            return [each for each in self._objects.values() if each["object"] == kind]

    def complete_checkout(self, url: str) -> list[Json]:
        """The customer pays on the page at `url`. Returns the events, for `deliver`."""
        with self._lock:
            session = self._in_state(url.rpartition("/")[2], "checkout.session", "open")
            mode, customer, events = session["mode"], session["customer"], []
            if mode != "payment" or "payment_intent_data" in session:
                self.add_card(customer)
            session |= {"status": "complete", "payment_status": "no_payment_required"}
            if mode != "setup":
                item = session["line_items"]["0"]
                price, seats = self._objects[item["price"]], int(item.get("quantity", 1))
                amount = price["unit_amount"] * seats
                session |= {"payment_status": "paid", "amount_total": amount, "currency": price["currency"]}
                self._book(session, amount)
            if mode == "payment":
                session["payment_intent"] = f"pi_{session['id']}"
            elif mode == "subscription":
                session["subscription"] = f"sub_{session['id']}"
                sold = {"customer": customer, "price": price["id"], "subscription": session["subscription"]}
                sold |= {"at": self._time(), "period_start": self._time()}
                named = session["subscription_data"]["metadata"]
                events = [
                    subscription_event(lookup_key=price["lookup_key"], quantity=seats, **named, **sold),
                    invoice_paid_event(billing_reason="subscription_create", amount=amount, **sold),
                ]
                self.happen(*events)
            return [*events, self._event("checkout.session.completed", session)]

    def collect(self) -> None:
        """Stripe tries again to take the money for each open invoice and each processing payment."""
        with self._lock:
            for each in (*self.objects("invoice"), *self.objects("payment_intent")):
                if each.get("status") in ("open", "processing"):
                    self._attempt(each)

    def _create_customer(self, given: Json) -> Json:
        return self.add("customer", **given)

    def _create_checkout(self, given: Json) -> Json:
        for item in given.get("line_items", {}).values():
            if bool(self._one(item["price"], "price")["recurring"]) != (given["mode"] == "subscription"):
                raise Refusal(400, f"The price {item['price']} does not suit {given['mode']} mode.")
        return self._with_page(self.add("checkout.session", status="open", **given))

    def _expire_checkout(self, given: Json, id: str) -> Json:
        self._in_state(id, "checkout.session", "open")["status"] = "expired"
        return self._objects[id]

    def _create_portal(self, given: Json) -> Json:
        return self._with_page(self.add("billing_portal.session", **given))

    def _create_invoice(self, given: Json) -> Json:
        lines = {"object": "list", "data": [], "has_more": False}
        due = self._time() + 86_400 * int(given["days_until_due"]) if "days_until_due" in given else None
        state = {"status": "draft", "attempted": False, "billing_reason": "manual", "total": 0}
        return self.add("invoice", lines=lines, due_date=due, **state, **given)

    def _create_invoice_item(self, given: Json) -> Json:
        invoice, amount = self._in_state(given["invoice"], "invoice", "draft"), int(given["amount"])
        period = {name: int(moment) for name, moment in given["period"].items()}
        item = self.add("invoiceitem", **given | {"amount": amount, "period": period})
        invoice["lines"]["data"].append(item | {"object": "line_item"})
        invoice["total"] = invoice["total_excluding_tax"] = invoice["total"] + amount
        return item

    def _finalize_invoice(self, given: Json, id: str) -> Json:
        invoice = self._in_state(id, "invoice", "draft")
        invoice |= {"status": "open", "status_transitions": {"finalized_at": self._time()}}
        reply = deepcopy(invoice)
        if given.get("auto_advance") == "true" and not invoice["due_date"]:
            self._attempt(invoice)
        return reply

    def _create_intent(self, given: Json) -> Json:
        state = {"amount": int(given["amount"]), "status": "requires_payment_method"}
        return self.add("payment_intent", last_payment_error=None, **given | state)

    def _confirm_intent(self, given: Json, id: str) -> Json:
        intent = self._in_state(id, "payment_intent", "requires_payment_method")
        if self._one(given["payment_method"], "payment_method")["customer"] != intent["customer"]:
            raise Refusal(400, "The payment method is not attached to the customer.")
        intent["payment_method"] = given["payment_method"]
        self._attempt(intent)
        if error := intent["last_payment_error"]:
            raise Refusal(402, payment_intent=deepcopy(intent), **error)
        return intent

    def _cancel_intent(self, given: Json, id: str) -> Json:
        intent = self._in_state(id, "payment_intent", "requires_payment_method")
        intent |= {"status": "canceled", "last_payment_error": None}
        return intent

    def _attempt(self, owed: Json) -> None:
        card = self._objects.get(owed.get("payment_method") or owed.get("default_payment_method", ""), {})
        outcome = card.get("outcome", "card_declined")
        if owed["object"] == "invoice":
            owed["attempted"] = True
            if outcome == "succeed":
                owed |= {"status": "paid", "amount_paid": self._book(owed, owed["total"])}
            self._event("invoice.paid" if owed["status"] == "paid" else "invoice.payment_failed", owed)
        elif outcome == "processing":
            owed["status"] = "processing"
        elif outcome == "succeed":
            owed |= {"status": "succeeded", "amount_received": self._book(owed, owed["amount"])}
            owed["last_payment_error"] = None
            self._event("payment_intent.succeeded", owed)
        else:
            error = {"type": "card_error", "code": outcome, "message": "Your card was declined."}
            owed |= {"status": "requires_payment_method", "last_payment_error": error}
            self._event("payment_intent.payment_failed", owed)

    def _book(self, source: Json, amount: int) -> int:
        payer = {"customer": source["customer"], "currency": source["currency"]}
        self.charges.append({"source": source["id"], "amount": amount, **payer})
        return amount

    def _event(self, type: str, payload: Json) -> Json:
        self.events.append(self.add("event", type=type, livemode=False, data={"object": deepcopy(payload)}))
        return self.events[-1]

    def _with_page(self, session: Json) -> Json:
        session["url"] = f"https://stripe.invalid/{session['object']}/{session['id']}"
        return session

    def _one(self, id: str, kind: str, status: int = 400) -> Json:
        if self._objects.get(id, {}).get("object") != kind:
            raise Refusal(status, f"No such {kind}: '{id}'", code="resource_missing")
        return self._objects[id]

    def _in_state(self, id: str, kind: str, state: str) -> Json:
        if (found := self._one(id, kind, 404))["status"] != state:
            raise Refusal(400, f"The {kind} is {found['status']}.", code=f"{kind}_unexpected_state")
        return found

    def _time(self) -> int:
        return self.now or int(time.time())
