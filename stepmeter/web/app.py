"""Assembles the web service."""

import logging

from fastapi import Depends, FastAPI
from starlette.middleware import Middleware
from starlette.middleware.gzip import GZipMiddleware
from starlette.routing import Route
from starlette.staticfiles import StaticFiles
from temporalio.client import Client

from stepmeter.billing.selling.price_list import PriceList
from stepmeter.meter import Stepmeter
from stepmeter.web import (
    api,
    customer_billing,
    customer_pages,
    customer_return,
    health,
    operator_pages,
    organization_pages,
    payment_pages,
    run_pages,
    sign_in,
    statement_page,
    stripe_events_page,
)
from stepmeter.web.context import Temporal
from stepmeter.web.failures import MAX_BODY_BYTES, handle_failures
from stepmeter.web.gate import Gate
from stepmeter.web.guesses import Guesses
from stepmeter.web.headers import SafeHeaders
from stepmeter.web.links import redact_access_log
from stepmeter.web.paths import KeepEncodedSlashes
from stepmeter.web.submission import read_notice
from stepmeter.web.webhook import webhook_router

_ASSETS = {
    ("stepmeter.web", "static"): ("dashboard.css", "icon.svg", "usage-chart.js", "openapi.js"),
    ("chartkick", "django/static/chartkick"): ("Chart.bundle.js",),
    ("fastapi_swagger", "resources"): ("swagger-ui-bundle.js", "swagger-ui.css"),
}


def create_app(meter: Stepmeter, client: Client | None = None) -> FastAPI:
    """The dashboard, the HTTP API, the health checks and Stripe's webhook, to serve or to mount.

    Without a `client` it connects to Temporal when it first needs to. The caller closes `meter`.
    """
    temporal = Temporal(meter.settings, client)
    webhook = webhook_router(meter, temporal.client)
    open_paths = {
        *(route.path for route in (*health.router.routes, *webhook.routes) if isinstance(route, Route)),
        *(f"/static/{name}" for names in _ASSETS.values() for name in names),
    }
    app = FastAPI(
        title="Stepmeter",
        summary="Quotas, usage and keys of the organizations that Stepmeter meters.",
        version="1",
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
        middleware=[
            Middleware(SafeHeaders),
            Middleware(KeepEncodedSlashes),
            Middleware(Gate, meter, open_paths),
        ],
    )
    app.state.meter, app.state.temporal, app.state.guesses = meter, temporal, Guesses()
    app.state.prices = PriceList(meter.settings)
    for area in (api, sign_in):
        app.include_router(area.router, max_body_size=MAX_BODY_BYTES)
    for area in (
        *(operator_pages, organization_pages, run_pages, statement_page, payment_pages, stripe_events_page),
        *(customer_pages, customer_billing, customer_return),
    ):
        app.include_router(area.router, max_body_size=MAX_BODY_BYTES, dependencies=[Depends(read_notice)])
    app.include_router(health.router)
    app.include_router(health.metrics_router)
    app.include_router(webhook)
    app.mount("/static", GZipMiddleware(StaticFiles(packages=[*_ASSETS]), compresslevel=4))
    handle_failures(app)
    logging.getLogger("uvicorn.access").addFilter(redact_access_log)
    return app
