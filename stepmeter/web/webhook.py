"""`POST /webhooks/stripe`."""

from collections.abc import Awaitable, Callable

from fastapi import APIRouter, FastAPI, Request
from fastapi.responses import JSONResponse
from starlette.requests import ClientDisconnect
from temporalio.client import Client

from stepmeter.billing import webhook
from stepmeter.meter import Stepmeter
from stepmeter.web.context import Temporal


def webhook_router(meter: Stepmeter, get_client: Callable[[], Awaitable[Client]]) -> APIRouter:
    """`get_client` is called only for an event that is signed and of interest."""
    router = APIRouter()

    @router.post("/webhooks/stripe", include_in_schema=False)
    async def stripe_webhook(request: Request) -> JSONResponse:
        body = bytearray()
        try:
            async for chunk in request.stream():
                body += chunk
                if len(body) > webhook.MAX_BODY_BYTES:
                    break  # This is enough for `handle` to refuse it.
        except ClientDisconnect:
            return JSONResponse({"message": "The body was cut off."}, 400)
        signature = request.headers.get("stripe-signature")
        reply = await webhook.handle(meter._store, get_client, bytes(body), signature)
        return JSONResponse({"message": reply.message}, reply.status)

    return router


def stripe_webhook_app(meter: Stepmeter, client: Client) -> FastAPI:
    """An ASGI app that serves `POST /webhooks/stripe` and nothing else, to mount in your own."""
    app = FastAPI(openapi_url=None)
    app.include_router(webhook_router(meter, Temporal(meter.settings, client).client))
    return app
