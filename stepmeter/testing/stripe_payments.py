"""How the stand-in takes money and gives it back: invoices, PaymentIntents, tax, refunds and disputes."""

from copy import deepcopy
from decimal import Decimal
from typing import Literal

from stepmeter.testing.stripe_events import Json
from stepmeter.testing.stripe_objects import Refusal, StripeObjects

Outcome = Literal["succeed", "card_declined", "authentication_required", "processing"]

# These rules are Stripe's. They are spelled out here so that Stepmeter is not checked against itself.
_ONLY_CURRENCY = {"sepa_debit": "eur", "us_bank_account": "usd", "bacs_debit": "gbp", "au_becs_debit": "aud"}
_NEEDS_THE_CUSTOMER = ("boleto", "ideal", "bancontact", "customer_balance")
_MULTIPLES = {"bhd": 10, "jod": 10, "kwd": 10, "omr": 10, "tnd": 10, "isk": 100, "ugx": 100}


class StripePayments(StripeObjects):
    tax_percent = 0
    """What Stripe Tax adds for every customer."""
    default_tax_behavior: str | None = None
    """The account's default for an amount that does not say whether it includes tax."""

    def add_card(self, customer: str, last4: str = "4242", *, outcome: Outcome = "succeed") -> Json:
        """Saves a card, and makes the customer if need be. The result's "outcome" can be changed later."""
        return self._save(customer, "card", {"brand": "visa", "last4": last4}, outcome)

    def add_bank_account(
        self, customer: str, type: str = "sepa_debit", *, outcome: Outcome = "processing"
    ) -> Json:
        """Saves a mandate for debits. They stay `processing` until you change "outcome" and `collect()`."""
        return self._save(customer, type, {"last4": "3000"}, outcome)

    def collect(self) -> None:
        """Stripe tries again to take the money for each open invoice and each processing payment."""
        with self._lock:
            for invoice in self.objects("invoice"):
                is_attended_to = invoice.get("auto_advance", True) or self._debit_of(invoice)
                if invoice.get("status") == "open" and is_attended_to:
                    self._attempt_invoice(invoice)
            for intent in self.objects("payment_intent"):
                if intent.get("status") == "processing" and "invoice" not in intent:
                    self._attempt_intent(intent)

    def refund(self, payment_intent: str, amount: int) -> Json:
        """Gives back some cents of a PaymentIntent. Returns the event, for `deliver`."""
        with self._lock:
            charge = self._charge_of(payment_intent)
            self.add("refund", payment_intent=payment_intent, amount=amount, status="succeeded")
            charge["amount_refunded"] += amount
            return self._event("charge.refunded", charge)

    def dispute(self, payment_intent: str, status: str = "needs_response") -> Json:
        """Opens a dispute of a PaymentIntent, or gives it a new status. Returns the event, for `deliver`."""
        with self._lock:
            charge, id = self._charge_of(payment_intent), f"du_{payment_intent}"
            change = "closed" if status in ("won", "lost", "warning_closed") else "updated"
            if id not in self._objects:
                self.add("dispute", id=id, payment_intent=payment_intent, amount=charge["amount"])
                change = "closed" if change == "closed" else "created"
            charge["disputed"], self._objects[id]["status"] = True, status
            return self._event(f"charge.dispute.{change}", self._objects[id])

    def _save(self, customer: str, type: str, details: Json, outcome: Outcome) -> Json:
        if customer not in self._objects:
            self.add("customer", id=customer)
        return self.add("payment_method", customer=customer, type=type, outcome=outcome, **{type: details})

    def _charge_of(self, payment_intent: str) -> Json:
        intent, id = self._one(payment_intent, "payment_intent"), f"ch_{payment_intent}"
        paid = {name: intent[name] for name in ("customer", "amount")}
        return self._objects.get(id) or self.add(
            "charge", id=id, payment_intent=payment_intent, amount_refunded=0, disputed=False, **paid
        )

    def _create_invoice(self, given: Json) -> Json:
        if "default_payment_method" in given:
            self._usable(given["default_payment_method"], given)
        lines = {"object": "list", "data": [], "has_more": False}
        due = self._time() + 86_400 * int(given["days_until_due"]) if "days_until_due" in given else None
        state = {"status": "draft", "attempted": False, "billing_reason": "manual", "total": 0}
        invoice = self.add("invoice", lines=lines, due_date=due, metadata={}, **state)
        return self._update_invoice(given, invoice["id"])

    def _update_invoice(self, given: Json, id: str) -> Json:
        invoice = self._one(id, "invoice", 404)
        if "default_payment_method" in given:
            self._usable(given["default_payment_method"], invoice | given)
        if "auto_advance" in given:
            given["auto_advance"] = given["auto_advance"] == "true"
        metadata = invoice.get("metadata", {}) | given.get("metadata", {})
        invoice |= given | {"metadata": {name: value for name, value in metadata.items() if value}}
        return invoice

    def _create_invoice_item(self, given: Json) -> Json:
        invoice, amount = self._in_state(given["invoice"], "invoice", "draft"), self._amount(given)
        if invoice.get("automatic_tax", {}).get("enabled") == "true":
            behavior = given.get("tax_behavior") or self.default_tax_behavior
            if behavior is None:
                raise Refusal(400, "With automatic tax, an invoice item needs a tax_behavior.")
            tax = amount * self.tax_percent // 100 if behavior == "exclusive" else 0
        else:
            rates = (given.get("tax_rates") or invoice.get("default_tax_rates", {})).values()
            percent = sum(Decimal(str(self._objects.get(id, {}).get("percentage", 0))) for id in rates)
            tax = int(amount * percent / 100)
        period = {name: int(moment) for name, moment in given["period"].items()}
        item = self.add("invoiceitem", **given | {"amount": amount, "period": period})
        parent = {"type": "invoice_item_details", "invoice_item_details": {"invoice_item": item["id"]}}
        invoice["lines"]["data"].append(item | {"object": "line_item", "parent": parent})
        invoice["total_excluding_tax"] = invoice.get("total_excluding_tax", 0) + amount
        invoice["total"] += amount + tax
        return item

    def _finalize_invoice(self, given: Json, id: str) -> Json:
        invoice = self._in_state(id, "invoice", "draft")
        invoice |= {"status": "open", "status_transitions": {"finalized_at": self._time()}}
        invoice["hosted_invoice_url"] = f"https://stripe.invalid/invoice/{id}"
        reply = deepcopy(self._update_invoice(given, id))
        if invoice.get("auto_advance") and not invoice["due_date"]:
            self._attempt_invoice(invoice)
        return reply

    def _pay_invoice(self, given: Json, id: str) -> Json:
        invoice = self._without_debit(self._in_state(id, "invoice", "open"))
        if "payment_method" in given:
            self._usable(given["payment_method"], invoice)
        if self._attempt_invoice(invoice, given.get("payment_method")) not in ("succeed", "processing"):
            raise Refusal(402, "Your card was declined.", type="card_error", code="card_declined")
        return invoice

    def _void_invoice(self, given: Json, id: str) -> Json:
        invoice = self._one(id, "invoice", 404)
        if invoice["status"] != "uncollectible":
            self._without_debit(self._in_state(id, "invoice", "open"))
        invoice["status"] = "void"
        self._event("invoice.voided", invoice)
        return invoice

    def _mark_uncollectible(self, given: Json, id: str) -> Json:
        """A subscription's `pause_collection` does this only to its own invoices. Any other must ask."""
        invoice = self._without_debit(self._in_state(id, "invoice", "open"))
        invoice |= {"status": "uncollectible", "auto_advance": False}
        self._event("invoice.marked_uncollectible", invoice)
        return invoice

    def _delete(self, kinds: str, id: str) -> Json:
        """Stripe does not say what becomes of a deleted draft's items, so they stay, which is the worse."""
        if kinds == "invoiceitems":
            invoice = self._objects.get(self._one(id, "invoiceitem", 404)["invoice"])
            if invoice:
                lines = self._in_state(invoice["id"], "invoice", "draft")["lines"]
                lines["data"] = [line for line in lines["data"] if line.get("id") != id]
                invoice["total"] = invoice["total_excluding_tax"] = sum(e["amount"] for e in lines["data"])
        else:
            self._in_state(id, "invoice", "draft")
        return {"id": id, "object": self._objects.pop(id)["object"], "deleted": True}

    def _with_payments(self, invoice: Json) -> Json:
        """An invoice names its payments only when the caller asks for them with `expand`."""
        links = [each for each in self.objects("invoice_payment") if each["invoice"] == invoice["id"]]
        return invoice | {"payments": {"object": "list", "data": links, "has_more": False}}

    def _tax_settings(self) -> Json:
        usual = {"status": "active", "defaults": {"tax_behavior": self.default_tax_behavior}}
        return next(iter(self.objects("tax.settings")), {"object": "tax.settings", **usual})

    def _calculate_tax(self, given: Json) -> Json:
        [item] = given["line_items"].values()
        is_added = item.get("tax_behavior", "exclusive") == "exclusive"
        amount, percent = int(item["amount"]), self.tax_percent
        added = amount * percent // 100 if is_added else 0
        included = 0 if is_added else amount * percent // (100 + percent)
        taxes = {"tax_amount_exclusive": added, "tax_amount_inclusive": included}
        return self.add("tax.calculation", amount_total=amount + added, **taxes, **given)

    def _create_intent(self, given: Json) -> Json:
        state = {"amount": self._amount(given), "status": "requires_payment_method"}
        return self.add("payment_intent", last_payment_error=None, **given | state)

    def _confirm_intent(self, given: Json, id: str) -> Json:
        intent = self._in_state(id, "payment_intent", "requires_payment_method")
        intent["payment_method"] = self._usable(given["payment_method"], intent)
        self._attempt_intent(intent)
        if error := intent["last_payment_error"]:
            raise Refusal(402, payment_intent=deepcopy(intent), **error)
        return intent

    def _cancel_intent(self, given: Json, id: str) -> Json:
        intent = self._in_state(id, "payment_intent", "requires_payment_method")
        intent |= {"status": "canceled", "last_payment_error": None}
        return intent

    def _attempt_invoice(self, invoice: Json, method_id: str | None = None) -> str:
        """The invoice's own payment method comes before the customer's default."""
        debit = self._debit_of(invoice)
        usual = self._objects.get(invoice["customer"], {}).get("invoice_settings") or {}
        method_id = method_id or (debit and debit["payment_method"]) or invoice.get("default_payment_method")
        method_id = method_id or usual.get("default_payment_method")
        outcome, invoice["attempted"] = self._outcome(method_id, invoice), True
        if outcome == "processing":
            if not debit:
                paying = {
                    "customer": invoice["customer"],
                    "amount": invoice["total"],
                    "payment_method": method_id,
                }
                debit = self.add("payment_intent", status="processing", invoice=invoice["id"], **paying)
                link = {"type": "payment_intent", "payment_intent": debit["id"]}
                self.add("invoice_payment", invoice=invoice["id"], status="open", payment=link)
            return outcome
        if debit:
            debit["status"] = "succeeded" if outcome == "succeed" else "requires_payment_method"
        if outcome == "succeed":
            invoice |= {"status": "paid", "amount_paid": self._book(invoice, invoice["total"])}
        self._event("invoice.paid" if outcome == "succeed" else "invoice.payment_failed", invoice)
        return outcome

    def _attempt_intent(self, intent: Json) -> None:
        outcome = self._outcome(intent.get("payment_method"), intent)
        if outcome == "processing":
            intent["status"] = "processing"
        elif outcome == "succeed":
            intent |= {"status": "succeeded", "amount_received": self._book(intent, intent["amount"])}
            intent["last_payment_error"] = None
            self._charge_of(intent["id"])["receipt_url"] = f"https://stripe.invalid/receipt/{intent['id']}"
            self._event("payment_intent.succeeded", intent)
        else:
            error = {"type": "card_error", "code": outcome, "message": "Your card was declined."}
            intent |= {"status": "requires_payment_method", "last_payment_error": error}
            self._event("payment_intent.payment_failed", intent)

    def _outcome(self, method_id: str | None, owed: Json) -> str:
        method = self._objects.get(method_id or "")
        return str(method["outcome"]) if method and _can_pay(method, owed) else "card_declined"

    def _usable(self, method_id: str, owed: Json) -> str:
        method = self._one(method_id, "payment_method")
        if method["customer"] != owed["customer"]:
            raise Refusal(400, "The payment method is not attached to the customer.")
        if not _can_pay(method, owed):
            raise Refusal(400, f"A {method['type']} cannot pay {owed['currency']} off session.")
        return method_id

    def _debit_of(self, invoice: Json) -> Json | None:
        """The bank debit that is under way for an invoice, if one is."""
        intents = self.objects("payment_intent")
        debits = (e for e in intents if e.get("invoice") == invoice["id"] and e["status"] == "processing")
        return next(debits, None)

    def _without_debit(self, invoice: Json) -> Json:
        if self._debit_of(invoice):
            raise Refusal(400, "A payment of this invoice is processing.")
        return invoice

    def _amount(self, given: Json) -> int:
        amount, multiple = int(given["amount"]), _MULTIPLES.get(given["currency"], 1)
        if amount % multiple:
            raise Refusal(400, f"An amount in {given['currency']} must be a multiple of {multiple}.")
        return amount


def _can_pay(method: Json, owed: Json) -> bool:
    kind, currency = method["type"], owed.get("currency")
    return kind not in _NEEDS_THE_CUSTOMER and _ONLY_CURRENCY.get(kind, currency) == currency
