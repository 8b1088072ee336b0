"""Who can open what."""

import logging
import re
import time
from datetime import timedelta
from types import SimpleNamespace

import pytest
from fastapi import FastAPI
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from stepmeter import ConfigurationError, Settings, Stepmeter
from stepmeter.core.encryption import generate_key
from stepmeter.web import create_app, customer_link, links, operator_link
from tests.reports.history import call, track
from tests.web.serving import BEARER, HTML, TOKEN, serving

PAGES = [
    *("/", "/runs", "/stripe-events", "/docs", "/openapi.json"),
    *("/organizations/acme", "/organizations/acme/usage.csv"),
]


def api_routes(meter):
    paths = create_app(meter).openapi()["paths"]
    routes = [
        (method, re.sub(r"{\w+}", "acme", path))
        for path in paths
        for method in paths[path]
        if path not in ("/healthz", "/readyz", "/checks")
    ]
    assert len(routes) > 20
    return routes


def signature(link):
    return link.partition("sig=")[2]


def meter_with(env, **changes):
    return Stepmeter(Settings.load(env={k: v for k, v in {**env, **changes}.items() if v is not None}))


async def test_a_customers_link_opens_no_route_of_the_operators(meter, visitor, books):
    await meter.organizations.create("acme")
    signed, before = signature(customer_link(meter, "acme")), books.dump()
    attempts = [
        {},
        {"headers": {"Authorization": f"Bearer {TOKEN[:-1]}"}},
        {"headers": {"Authorization": "Bearer é".encode()}},
        {
            "headers": {"Authorization": f"Bearer {signed}", "Cookie": f"stepmeter_session={signed}"},
            "params": {"sig": signed},
        },
    ]

    for method, path in [*api_routes(meter), *(("get", page) for page in PAGES)]:
        for attempt in attempts:
            response = await visitor.request(method, path, content="{", **attempt)
            assert (response.status_code, response.json()["error"]) == (401, "Unauthorized"), (method, path)
    assert (await visitor.get("/sign-in", params={"sig": signed})).status_code == 403
    assert (await visitor.post("/sign-in", data={"token": signed})).status_code == 403
    assert not visitor.cookies
    assert books.dump() == before


async def test_a_customers_link_reads_its_own_organization_only(meter, visitor):
    await track(meter, call(user_id="ann"), call(organization_id="rival", user_id="rivals-user"))
    query = {"sig": signature(customer_link(meter, "acme")), "id": "rival", "organization_id": "rival"}

    for path in ("/customer", "/customer/usage.csv"):
        response = await visitor.get(path, params=query)
        assert "ann" in response.text
        assert "rival" not in response.text
        assert (await visitor.post(path, params=query)).status_code == 405
    page = await visitor.get("/customer", params=query)
    assert {link.split("?")[0] for link in re.findall(r'<a [^>]*href="([^"]*)', page.text)} == {
        "/customer",
        "/customer/usage.csv",
    }
    assert page.headers["referrer-policy"] == "no-referrer"
    assert page.headers["cache-control"] == "no-store"
    assert "frame-ancestors 'none'" in page.headers["content-security-policy"]


async def test_altered_and_expired_links_open_nothing(meter, visitor, monkeypatch):
    await track(meter, call(), call(organization_id="rival"))
    own, other = (signature(customer_link(meter, name)) for name in ("acme", "rival"))
    spliced = f"{other.rpartition('.')[0]}.{own.rpartition('.')[2]}"
    sign_in = operator_link(meter, expires_in=timedelta(hours=1))
    await visitor.get(sign_in)

    for wrong in (spliced, own[:-2], "", "é.é", signature(sign_in), visitor.cookies["stepmeter_session"]):
        assert (await visitor.get("/customer", params={"sig": wrong})).status_code == 403
    for hours, expected in [(0.9, (200, 303, 200)), (1.1, (403, 403, 200)), (13, (403, 403, 401))]:
        monkeypatch.setattr(links, "time", SimpleNamespace(time=lambda h=hours: time.time() + h * 3600))
        session = (await visitor.get("/")).status_code
        customer = await visitor.get(f"/customer?sig={own}")
        operator = await visitor.get(sign_in)
        assert (customer.status_code, operator.status_code, session) == expected


def test_links_outlive_a_new_encryption_key_but_not_a_new_token():
    old_key = generate_key()
    env = {"STEPMETER_API_TOKEN": TOKEN, "STEPMETER_ENCRYPTION_KEYS": old_key}
    signed = signature(customer_link(meter_with(env), "acme"))

    def opens(**changes):
        return links.verify(meter_with(env, **changes).settings, "customer", signed) is not None

    assert opens(STEPMETER_ENCRYPTION_KEYS=f"{generate_key()},{old_key}")
    assert not opens(STEPMETER_API_TOKEN="another")
    assert not opens(STEPMETER_ENCRYPTION_KEYS=None), "a link must not confirm a guess at the token"


async def test_with_no_token_only_the_health_checks_and_the_webhook_answer(meter, stepmeter_env):
    link = customer_link(meter, "acme")
    closed = meter_with(stepmeter_env, STEPMETER_API_TOKEN="", STRIPE_WEBHOOK_SECRET="whsec_test")
    async with closed, serving(create_app(closed)) as visitor:
        for method, path in [*api_routes(meter), *(("get", p) for p in [*PAGES, link]), ("post", "/sign-in")]:
            response = await visitor.request(method, path, headers={"Authorization": "Bearer"})
            assert response.status_code == 403
            assert "STEPMETER_API_TOKEN is not set" in response.json()["message"]
        assert (await visitor.get("/healthz")).status_code == 200
        assert (await visitor.get("/readyz")).status_code == 200
        assert (await visitor.post("/webhooks/stripe", content="{}")).status_code == 400
    with pytest.raises(ConfigurationError, match="STEPMETER_API_TOKEN"):
        customer_link(closed, "acme")


async def test_a_session_reads_the_pages_and_never_the_api(meter, visitor):
    await meter.organizations.create("acme")

    signed_in = await visitor.post("/sign-in", data={"token": f"{TOKEN}\n"})

    cookie = signed_in.headers["set-cookie"]
    assert "HttpOnly" in cookie and "SameSite=lax" in cookie and TOKEN not in cookie
    assert [(await visitor.get(page)).status_code for page in PAGES] == [200] * len(PAGES)
    assert {(await visitor.request(*route)).status_code for route in api_routes(meter)} == {401}
    await visitor.post("/sign-out")
    assert (await visitor.get("/runs", headers=HTML)).headers["location"] == "/sign-in?next=%2Fruns"


async def test_signing_in_stays_on_this_site(visitor):
    for elsewhere in ("//example.invalid", "/\\example.invalid", "https://example.invalid", "/\t/x"):
        response = await visitor.post("/sign-in", data={"token": TOKEN, "next": elsewhere})
        assert response.headers["location"] == "/"
    for path in ("/sign-in", "/sign-out"):
        forged = await visitor.post(path, data={"token": TOKEN}, headers={"Sec-Fetch-Site": "cross-site"})
        assert (forged.status_code, forged.headers.get("set-cookie")) == (403, None)
    proxied = await visitor.post("/sign-in", data={"token": TOKEN}, headers={"X-Forwarded-Proto": "https"})
    assert "Secure" in proxied.headers["set-cookie"]


async def test_signatures_stay_out_of_the_access_log(meter, caplog):
    caplog.set_level(logging.INFO, "uvicorn.access")
    await meter.organizations.create("acme")
    both = [customer_link(meter, "acme") + "&span=7d", operator_link(meter)]

    async with serving(create_app(meter)) as visitor:
        for link in both:
            await visitor.get(link)

    lines = [record.getMessage() for record in caplog.records if record.name == "uvicorn.access"]
    assert [line.split()[3] for line in lines] == ["/customer?sig=REDACTED&span=7d", "/sign-in?sig=REDACTED"]


async def test_signatures_and_keys_stay_out_of_spans(meter):
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    host = FastAPI(telemetry={"tracer_provider": provider})
    host.mount("/", create_app(meter))
    link = customer_link(meter, "acme")

    async with serving(host) as visitor:
        await visitor.get(link)
        await visitor.put(
            "/api/v1/organizations/acme/keys/openai", headers=BEARER, json={"keys": "sk-secret"}
        )

    spans = "".join(span.to_json() for span in exporter.get_finished_spans())
    assert "sig=REDACTED" in spans and "/keys/" in spans
    assert [secret for secret in (signature(link), "sk-secret", TOKEN) if secret in spans] == []


async def test_the_app_works_mounted_under_a_prefix(meter):
    await track(meter, call(organization_id="a/b"))
    host = FastAPI()
    host.mount("/ops/meter", create_app(meter))

    async with serving(host) as visitor:
        asked = await visitor.get("/ops/meter/", headers=HTML)
        link = operator_link(meter, base_url="/ops/meter/", organization_id="a/b")
        page = await visitor.get(link, follow_redirects=True)
        targets = re.findall(r'(?:href|src)="([^"]*)', page.text.replace("&amp;", "&"))
        statuses = {target: (await visitor.get(target)).status_code for target in targets}
        made = await visitor.post("/ops/meter/api/v1/organizations/a%2Fb/links", headers=BEARER)
        customers = await visitor.get(made.json()["url"])
        described = await visitor.get("/ops/meter/openapi.json")

    assert asked.headers["location"] == "/ops/meter/sign-in"
    assert "Path=/ops/meter;" in page.history[0].headers["set-cookie"]
    assert len(statuses) > 10 and set(statuses.values()) == {200}
    assert "<bdi>a/b</bdi>" in customers.text
    assert described.json()["servers"] == [{"url": "/ops/meter"}]
