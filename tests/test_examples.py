"""The examples of existing agents and of web applications."""

import json

import pytest
from playwright.async_api import expect

from examples import web_app
from stepmeter import ToolCall
from stepmeter.testing import Answer, Failure
from stepmeter.testing.stripe import sign
from stepmeter.testing.stripe_api import StandInStripe
from tests.books import spend
from tests.runner import until
from tests.test_docs import python  # noqa: F401 - a fixture
from tests.web.browser import page as page
from tests.web.serving import HTML, serving

LOOK_UP = Answer(tool_calls=[ToolCall("call_1", "find_order", {"order_id": "1042"})])


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"OPENAI_AGENTS_DISABLE_TRACING": "1", "PYDANTIC_AI_NO_VERSION_CHECK": "1"}


@pytest.mark.parametrize(
    ("example", "needs", "first"),
    [
        ("with_pydantic_ai", "pydantic_ai", LOOK_UP),
        ("with_openai_agents", "temporalio.openai_agents", LOOK_UP),
        ("with_langgraph", "temporalio.langgraph", "It left the warehouse on Monday."),
        ("with_sdk", "openai", "It left the warehouse on Monday."),
    ],
    ids=["pydantic_ai", "openai_agents", "langgraph", "sdk"],
)
async def test_an_existing_agent_is_metered(python, stand_in, example, needs, first):  # noqa: F811
    pytest.importorskip(needs)
    stand_in.script(first, "On Monday.")

    assert (await python("-m", f"examples.{example}"))[-2:] == ["On Monday.", "Credits used: 2"]
    assert "left the warehouse" in str(stand_in.requests[1].body)


async def test_the_web_app_refuses_with_402_and_serves_again_after_the_upgrade(
    meter, stand_in, stepmeter_env, stepmeter_temporal, tmp_path, monkeypatch
):
    stand_in.responder = lambda request: "On Monday."
    question = {"json": {"question": "Where is order 1042?"}}
    await spend(meter, 98)
    with StandInStripe() as stripe:
        stripe.add_price("price_starter", 2500, interval="month")
        (tmp_path / "stepmeter.toml").write_text(
            f'task_queue = "{meter.settings.task_queue}"\nsweep_interval_seconds = 0\n'
            f'stripe = {{ base_url = "{stripe.url}", reconcile_interval_seconds = 0 }}\n'
            'plans.starter.stripe_prices = ["price_starter"]'
        )
        monkeypatch.chdir(tmp_path)
        addresses = {"TEMPORAL_ADDRESS": stepmeter_temporal.address, "STRIPE_API_KEY": stripe.api_key}
        for name, value in (stepmeter_env | addresses).items():
            monkeypatch.setenv(name, value)

        async with serving(web_app.app) as browser:
            assert (await browser.post("/tickets", **question)).json() == {"answer": "On Monday."}
            lines = (await browser.post("/chat", **question)).text.splitlines()
            assert "".join(json.loads(line)["text"] for line in lines) == "On Monday."

            for path in ("/tickets", "/chat"):
                refusal = await browser.post(path, **question)
                assert (refusal.status_code, "100 of 100" in refusal.json()["message"]) == (402, True)
            assert "You have 0 credits" in (await browser.get("/")).text

            for event in stripe.complete_checkout((await browser.post("/upgrade")).headers["location"]):
                body = json.dumps(event).encode()
                signed = {"stripe-signature": sign(body, stepmeter_env["STRIPE_WEBHOOK_SECRET"])}
                assert (await browser.post("/webhooks/stripe", content=body, headers=signed)).is_success

            assert stripe.objects("checkout.session")[0]["cancel_url"] == f"{browser.base_url}/"

            async def is_upgraded():
                return "You have 1,000 credits" in (await browser.get("/")).text

            await until(is_upgraded)
            assert (await browser.post("/chat", **question)).status_code == 200

            stand_in.script(Failure(400, "for the operator"), Failure(400, "for the operator"))
            for path in ("/tickets", "/chat"):
                failure = await browser.post(path, **question)
                assert (failure.status_code, "operator" in failure.json()["message"]) == (503, False)


@pytest.fixture
async def visitor(meter, stepmeter_env, stepmeter_temporal, tmp_path, monkeypatch):
    """A client of the example app, started without Stripe as its doc says."""
    settings = f'task_queue = "{meter.settings.task_queue}"\nsweep_interval_seconds = 0'
    (tmp_path / "stepmeter.toml").write_text(settings)
    monkeypatch.chdir(tmp_path)
    for name, value in (stepmeter_env | {"TEMPORAL_ADDRESS": stepmeter_temporal.address}).items():
        monkeypatch.setenv(name, value)
    async with serving(web_app.app) as client:
        yield client


async def test_the_web_app_charges_a_double_click_once_and_has_no_dead_end(page, visitor, stand_in):
    stand_in.responder = lambda request: "On Monday."
    await page.route("**/favicon.ico", lambda route: route.fulfill(status=204))
    await page.goto("/")
    await page.get_by_label("Question").fill("Where is order 1042?")

    await page.get_by_role("button", name="Ask").dblclick()

    await expect(page.locator("#balance")).to_have_text("You have 99 credits left.")
    assert (await page.locator("#reply").text_content(), len(stand_in.requests)) == ("On Monday.", 1)
    await expect(page.locator("body")).to_contain_text("no upgrade button until Stripe is set up")
    assert '<a href="/">Go back</a>' in (await visitor.post("/upgrade", headers=HTML)).text


DJANGO = """
import types, django.conf, django.test
django.conf.settings.configure()
import views
request = django.test.RequestFactory().post("/", {"question": "Hi"})
request.user = types.SimpleNamespace(organization_id="acme", pk=7)
for view in (views.credits, views.ask, views.ask, views.credits):
    reply = view(request)
    print(reply.status_code, reply.content.decode()[:20])
request.user.organization_id = "new"
print(views.credits(request).content.decode())
"""


async def test_the_django_recipe(python, meter, stand_in, tmp_path):  # noqa: F811
    pytest.importorskip("django")
    with (tmp_path / "stepmeter.toml").open("a") as settings:
        settings.write("\nmeter_sdk_calls = true")
    stand_in.script("Hello")
    await spend(meter, 99)

    assert await python("-c", DJANGO, files_of="docs/how-to/web-apps.md") == [
        '200 {"remaining": 1}',
        '200 {"text": "Hello"}',
        '402 {"message": "Organiz',
        '200 {"remaining": 0}',
        '{"remaining": 100}',
    ]
