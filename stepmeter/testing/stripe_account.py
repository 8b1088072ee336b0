"""The stand-in's Stripe account: its prices and customers, Checkout and the portal."""

from typing import Any

from stepmeter.testing.stripe_events import Json, invoice_paid_event, subscription_event
from stepmeter.testing.stripe_objects import Refusal
from stepmeter.testing.stripe_payments import StripePayments


class StripeAccount(StripePayments):
    def add_price(self, id: str, amount: int, *, interval: str | None = None, **fields: Any) -> Json:
        """`amount` is in cents. Without an `interval`, such as "month", it is paid once."""
        recurring = interval and {"interval": interval, "usage_type": "licensed"}
        usual = {"currency": "usd", "active": True, "lookup_key": None, "recurring": recurring}
        return self.add("price", id=id, unit_amount=amount, **usual | fields)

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

    def _with_page(self, session: Json) -> Json:
        session["url"] = f"https://stripe.invalid/{session['object']}/{session['id']}"
        return session
