"""Where the stand-in keeps its objects, its events and the money that has moved."""

import threading
import time
import uuid
from copy import deepcopy
from typing import Any

from stepmeter.testing.stripe_events import Json


class Refusal(Exception):
    def __init__(self, status: int, message: str, **details: Any) -> None:
        self.reply = status, {"error": {"type": "invalid_request_error", "message": message, **details}}


class StripeObjects:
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

    def delete_customer(self, id: str) -> list[Json]:
        """Deletes a customer, which cancels its subscriptions. Returns the events, for `deliver`."""
        with self._lock:
            self._one(id, "customer")["deleted"] = True
            own = [each for each in self.objects("subscription") if each["customer"] == id]
            ended = [each for each in own if each["status"] != "canceled"]
            for each in ended:
                each |= {"status": "canceled", "ended_at": self._time()}
            return [self._event("customer.subscription.deleted", each) for each in ended]

    def objects(self, kind: str) -> list[Json]:
        """All of one kind, oldest first. To change one in Stripe, change it."""
        with self._lock:
            return [each for each in self._objects.values() if each["object"] == kind]

    def _create_customer(self, given: Json) -> Json:
        return self.add("customer", **given)

    def _book(self, source: Json, amount: int) -> int:
        payer = {"customer": source["customer"], "currency": source["currency"]}
        self.charges.append({"source": source["id"], "amount": amount, **payer})
        return amount

    def _event(self, type: str, payload: Json) -> Json:
        self.events.append(self.add("event", type=type, livemode=False, data={"object": deepcopy(payload)}))
        return self.events[-1]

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
