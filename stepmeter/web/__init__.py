"""The web service: the dashboard, the HTTP API and Stripe's webhook."""

from stepmeter.web.app import create_app
from stepmeter.web.links import customer_link, operator_link, revoke_links
from stepmeter.web.webhook import stripe_webhook_app

__all__ = ["create_app", "customer_link", "operator_link", "revoke_links", "stripe_webhook_app"]
