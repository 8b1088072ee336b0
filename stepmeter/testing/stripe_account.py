"""The stand-in's Stripe account: its prices, its customers and its mode."""

from typing import Any

from stepmeter.testing.stripe_checkout import StripeCheckout
from stepmeter.testing.stripe_events import Json


class StripeAccount(StripeCheckout):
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

    def _create_customer(self, given: Json) -> Json:
        return self.add("customer", **given)

    def _with_payments(self, invoice: Json) -> Json:
        """An invoice names its payments only when the caller asks for them with `expand`."""
        links = [each for each in self.objects("invoice_payment") if each["invoice"] == invoice["id"]]
        return invoice | {"payments": {"object": "list", "data": links, "has_more": False}}

    def _tax_settings(self) -> Json:
        usual = {"status": "active", "defaults": {"tax_behavior": self.default_tax_behavior}}
        return next(iter(self.objects("tax.settings")), {"object": "tax.settings", **usual})
