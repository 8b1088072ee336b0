"""The headers that keep every response out of caches, frames and other sites' logs."""

from starlette.datastructures import MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from stepmeter.web.paths import own_path

POLICY = (
    "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self' data:; connect-src 'self'; "
    "base-uri 'none'; frame-ancestors 'none'"
)


class SafeHeaders:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        is_asset = scope["type"] == "http" and own_path(scope).startswith("/static/")
        # Browsers hold a form's redirect to this rule too, and a customer's forms lead on to Stripe.
        is_customers = scope["type"] == "http" and own_path(scope).startswith("/customer")
        policy = POLICY if is_customers else f"{POLICY}; form-action 'self'"

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.setdefault("Content-Security-Policy", policy)
                headers["Cache-Control"] = "no-cache" if is_asset else "no-store"
                # A customer's signature is in the page's URL.
                headers["Referrer-Policy"] = "no-referrer"
                headers["X-Content-Type-Options"] = "nosniff"
                headers["X-Robots-Tag"] = "noindex"
            await send(message)

        await self._app(scope, receive, send_with_headers)
