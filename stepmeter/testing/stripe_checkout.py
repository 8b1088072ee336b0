"""The stand-in's Checkout: which sessions Stripe refuses, and what happens when a customer pays."""

from stepmeter.testing.stripe_events import Json, invoice_paid_event, subscription_event
from stepmeter.testing.stripe_objects import Refusal
from stepmeter.testing.stripe_payments import StripePayments

_ONLY_IN_MODE = {
    "subscription_data": ("subscription",),
    "payment_intent_data": ("payment",),
    "invoice_creation": ("payment",),
    **dict.fromkeys(("automatic_tax", "allow_promotion_codes", "discounts"), ("subscription", "payment")),
}


class StripeCheckout(StripePayments):
    managed_payments = False
    """Whether the account has Managed Payments on by default, as some made since July 2026 do."""

    def complete_checkout(self, url: str) -> list[Json]:
        """The customer pays on the page at `url`. Returns the events, for `deliver`."""
        with self._lock:
            session = self._in_state(url.rpartition("/")[2], "checkout.session", "open")
            mode, events = session["mode"], []
            if mode != "payment" or "setup_future_usage" in session.get("payment_intent_data", {}):
                self.add_card(session["customer"])
            if session.get("customer_update", {}).get("address") == "auto":
                self._objects[session["customer"]]["address"] = {"country": "DE"}
            session |= {"status": "complete", "payment_status": "no_payment_required"}
            if mode == "payment":
                events = self._sell_pack(session)
            elif mode == "subscription":
                events = self._sell_plan(session)
            self.happen(*events)
            return [*events, self._event("checkout.session.completed", session)]

    def _sell_pack(self, session: Json) -> list[Json]:
        net = self._charge_session(session)
        session["payment_intent"] = f"pi_{session['id']}"
        charge = {name: session[name] for name in ("customer", "payment_intent")}
        charge["receipt_url"] = f"https://stripe.invalid/receipt/{session['payment_intent']}"
        self.add(
            "charge", id=f"ch_{session['id']}", amount=session["amount_total"], amount_refunded=0, **charge
        )
        if not _is_on(session, "invoice_creation"):
            return []
        sold = {"customer": session["customer"], "price": session["line_items"]["0"]["price"], "amount": net}
        event = invoice_paid_event(
            billing_reason="manual", period_start=self._time(), at=self._time(), **sold
        )
        invoice = event["data"]["object"]
        invoice |= session["invoice_creation"].get("invoice_data", {})
        session["invoice"] = invoice["id"]
        return [event]

    def _sell_plan(self, session: Json) -> list[Json]:
        item, terms, now = session["line_items"]["0"], session["subscription_data"], self._time()
        price, days = self._objects[item["price"]], int(terms.get("trial_period_days", 0))
        session["subscription"] = f"sub_{session['id']}"
        sold = {
            "customer": session["customer"],
            "price": price["id"],
            "subscription": session["subscription"],
        }
        sold |= {"at": now, "period_start": now, "period_end": now + 86_400 * days if days else None}
        created = subscription_event(
            status="trialing" if days else "active",
            lookup_key=price["lookup_key"],
            quantity=int(item.get("quantity", 1)),
            organization_id=terms["metadata"].get("organization_id"),
            **sold,
        )
        created["data"]["object"] |= {
            "automatic_tax": {"enabled": _is_on(session, "automatic_tax")},
            "default_tax_rates": [self._objects[id] for id in terms.get("default_tax_rates", {}).values()],
        }
        amount = 0 if days else self._charge_session(session)
        return [created, invoice_paid_event(billing_reason="subscription_create", amount=amount, **sold)]

    def _charge_session(self, session: Json) -> int:
        """Takes the price with its tax, and returns the amount without tax."""
        item = session["line_items"]["0"]
        price = self._objects[item["price"]]
        net: int = price["unit_amount"] * int(item.get("quantity", 1))
        percent = sum(self._objects[id]["percentage"] for id in _tax_rates(session))
        tax = int(net * (self.tax_percent if _is_on(session, "automatic_tax") else percent) / 100)
        session |= {"payment_status": "paid", "currency": price["currency"], "amount_total": net + tax}
        session["total_details"] = {"amount_tax": tax}
        self._book(session, net + tax)
        return net

    def _create_checkout(self, given: Json) -> Json:
        mode = given["mode"]
        for name, modes in _ONLY_IN_MODE.items():
            if name in given and mode not in modes:
                raise Refusal(400, f"You cannot pass {name} in {mode} mode.")
        if "allow_promotion_codes" in given and "discounts" in given:
            raise Refusal(400, "You may only specify one of allow_promotion_codes and discounts.")
        prices = [self._one(item["price"], "price") for item in given.get("line_items", {}).values()]
        for price in prices:
            if bool(price["recurring"]) != (mode == "subscription"):
                raise Refusal(400, f"The price {price['id']} does not suit {mode} mode.")
        if _is_on(given, "managed_payments") or (self.managed_payments and "managed_payments" not in given):
            raise Refusal(
                400, "Managed Payments needs products with an eligible tax code, and saves no cards."
            )
        is_unclear = any(price.get("tax_behavior") == "unspecified" for price in prices)
        if _is_on(given, "automatic_tax") and is_unclear and not self.default_tax_behavior:
            raise Refusal(400, "With automatic tax, a price needs a tax_behavior.")
        self._check_tax(given)
        return self._with_page(self.add("checkout.session", status="open", **given))

    def _check_tax(self, given: Json) -> None:
        update = given.get("customer_update", {})
        if update and "customer_account" in given:
            raise Refusal(400, "customer_update can only be used with customer.")
        rates = [self._one(id, "tax_rate") for id in _tax_rates(given)]
        if _is_on(given, "automatic_tax"):
            if rates:
                raise Refusal(400, "You cannot pass tax rates with automatic_tax.")
            if not self._objects[given["customer"]].get("address") and update.get("address") != "auto":
                raise Refusal(400, "Automatic tax needs the customer's address, or customer_update[address].")
        if (
            _is_on(given, "tax_id_collection")
            and "customer_account" not in given
            and update.get("name") != "auto"
        ):
            raise Refusal(400, "Tax ID collection needs customer_update[name] to be auto.")

    def _expire_checkout(self, given: Json, id: str) -> Json:
        self._in_state(id, "checkout.session", "open")["status"] = "expired"
        return self._objects[id]

    def _create_portal(self, given: Json) -> Json:
        return self._with_page(self.add("billing_portal.session", **given))

    def _with_page(self, session: Json) -> Json:
        session["url"] = f"https://stripe.invalid/{session['object']}/{session['id']}"
        return session


def _is_on(session: Json, feature: str) -> bool:
    return bool(session.get(feature, {}).get("enabled") == "true")


def _tax_rates(session: Json) -> list[str]:
    own = session.get("line_items", {}).get("0", {}).get("tax_rates")
    return list((own or session.get("subscription_data", {}).get("default_tax_rates", {})).values())
