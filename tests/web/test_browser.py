"""The dashboard in Chromium. A test fails on any error in the console and on any request to another host."""

import shutil
from pathlib import Path

import pytest
from playwright.async_api import async_playwright, expect

from stepmeter.web import customer_link, operator_link, operator_pages
from tests.jobs import Ask, AskThenWait, Job
from tests.reports.history import HOSTILE, call, track
from tests.runner import until
from tests.web.serving import TOKEN

CHROMIUM = shutil.which("chromium")
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]
CHART = "Object.fromEntries(Chart.getChart('chart').data.datasets.map(each => [each.label, each.data]))"

pytestmark = pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")
expect.set_options(timeout=30_000)


@pytest.fixture
async def page(visitor):
    origin, problems = str(visitor.base_url), []

    def on_console(message):
        if message.type == "error" and "status of 403" not in message.text:
            problems.append(message.text)

    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM, args=QUIET)
        page = await browser.new_page(base_url=origin)
        page.on("console", on_console)
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on("request", lambda sent: sent.url.startswith((origin, "data:")) or problems.append(sent.url))
        yield page
        await browser.close()
    assert problems == []


async def texts(page, selector):
    return [" ".join(text.split()) for text in await page.locator(selector).all_inner_texts()]


async def follow(page, name):
    await page.get_by_role("link", name=name, exact=True).click()
    await page.wait_for_load_state()


async def test_an_operator_signs_in_to_an_empty_dashboard_and_tries_the_api(page, meter):
    await page.goto("/runs")
    for token, answer in [("wrong", "not the operator's token"), (TOKEN, "No recent runs")]:
        await page.get_by_label("Operator's token").fill(token)
        await page.get_by_role("button", name="Sign in").click()
        await expect(page.locator("main")).to_contain_text(answer)
    for name, answer in [("Stripe events", "Nothing is unresolved"), ("Organizations", "No organizations")]:
        await follow(page, name)
        await expect(page.locator("main")).to_contain_text(answer)
    await meter.organizations.create("acme")
    await page.goto("/organizations/acme")
    await expect(page.locator("main")).to_contain_text("No usage in this span")

    await follow(page, "API")
    await page.get_by_role("button", name="Authorize", exact=True).click()
    await page.locator(".modal-ux input").fill(TOKEN)
    await page.locator(".modal-ux button.authorize").click()
    await page.locator(".modal-ux button.btn-done").click()
    operation = page.locator("#operations-Organizations-list_organizations")
    for button in (".opblock-summary-control", ".try-out__btn", ".execute"):
        await operation.locator(button).click()
    await expect(operation.locator(".live-responses-table")).to_contain_text('"id": "acme"')

    await page.get_by_role("button", name="Sign out").click()
    await expect(page.get_by_label("Operator's token")).to_be_visible()


async def test_a_customer_sees_where_the_credits_went(page, meter, books):
    books.set_clock("2027-03-01T12:00:00Z")
    await meter.organizations.create("acme", plan="starter")
    books.set_clock("2027-03-10T12:00:00Z")
    await meter.quota("acme").grant(250, reason="Welcome")
    triage = {"source": "workflow", "source_id": "Triage"}
    await track(
        meter,
        call("2027-02-20T09:00Z", credits=5, source="chat", source_id="one"),
        call("2027-03-09T09:00Z", credits=30, source="chat", source_id="two", user_id="bob"),
        call(credits=200, user_id="ann", model="large", cost="1.50", **triage),
        call(provider_type="CUSTOM", user_id="ann", cost=None, **triage),
    )

    await page.goto(customer_link(meter, "acme"))

    assert await texts(page, "#remaining, #used, #renewal") == [
        "1,020",
        "230",
        "Renews 1 Apr 2027 in 22 days",
    ]
    assert await texts(page, "#totals dd") == ["235", "4", "480", "$1.52 and 1 unpriced call"]
    assert await texts(page, "#by-feature li") == ["Triage workflow 2 calls 200", "chat 2 calls 35"]
    assert await texts(page, "#by-model li") == ["large openai 1 call 200", "unlisted openai 3 calls 35"]
    assert await texts(page, "#by-user li") == ["ann 2 calls 200", "bob 1 call 30", "No user 1 call 5"]
    assert await texts(page, "#by-payer td") == ["3", "360", "235", "$1.52", "1", "120", "0", "Unknown"]
    assert await texts(page, "#changes tbody th") == ["Extra credits granted: Welcome", "Created"]
    await follow(page, "7 days")
    assert await page.evaluate(CHART) == {"Triage": [0] * 6 + [200], "chat": [0] * 5 + [30, 0]}
    await page.get_by_role("button", name="Calls").click()
    assert (await page.evaluate(CHART))["Triage"] == [0] * 6 + [2]
    await follow(page, "12 months")
    assert (await page.evaluate(CHART))["chat"] == [0] * 10 + [5, 30]
    await follow(page, "This period")
    assert (await texts(page, "#totals dd"))[0] == "230"
    async with page.expect_download() as download:
        await page.get_by_role("link", name="Export CSV").click()
    lines = Path(await (await download.value).path()).read_text("utf-8").splitlines()  # noqa: ASYNC240
    assert (lines[0][:5], len(lines)) == ("\ufefftime", 4)


@pytest.mark.stepmeter(temporal_ui_url="http://temporal.invalid/")
async def test_hostile_names_stay_text_and_every_page_fits_a_phone(page, meter, runner, books, monkeypatch):
    script, image, *_ = names = [*HOSTILE, "W" * 255]
    organization = f"../{image}\n🙂"
    labels = [{"user_id": name, "model": name, "source": name} for name in names]
    await track(meter, *[call(organization_id=organization, credits=10**9, **each) for each in labels])
    await meter.organizations.create(names[-1], stripe_customer_id=script)
    await meter.quota(organization).grant(10**12, reason=script)
    await runner.run(Ask, Job(organization, steps=2), id=script)
    waiting = await runner.start(AskThenWait, Job(names[-1]), id="a/b c")
    await until(lambda: books.counters()[1] == 1)
    books.sql(
        "INSERT INTO stepmeter.stripe_subjects (id, customer_id, awaited_settings, is_stale, is_waiting)"
        " VALUES ('sub_1', %s, '{}', false, false)",
        image,
    )
    books.sql(
        "INSERT INTO stepmeter.stripe_events (event_id, subject_id, type, facts, problem, received_at)"
        " VALUES ('evt_1', 'sub_1', 'invoice.paid', '{}', %s, '2027-03-10T12:00Z')",
        script,
    )
    await page.set_viewport_size({"width": 360, "height": 740})

    async def shows(*expected):
        content = await page.locator("main").text_content()
        assert [name for name in expected if name not in content] == []
        assert await page.locator("main script, main img").count() == 0
        assert await page.evaluate("document.documentElement.scrollWidth") == 360
        assert await page.evaluate("[...document.querySelectorAll('.card')].every(c => c.scrollWidth < 360)")

    await page.goto(operator_link(meter))
    await shows(organization, script)
    await page.locator("tbody a", has_text="🙂").click()
    await page.wait_for_load_state()
    await shows(organization, *names)
    assert script[:20] in "".join(await page.evaluate(CHART))
    await follow(page, "Customer's view")
    await shows(organization, *names)
    await page.goto("/stripe-events")
    await shows(script, image, "evt_1", "10 Mar 2027, 12:00")
    await follow(page, "Runs")
    await shows(script, organization)
    assert await texts(page, "td[data-name=Usage], td[data-name=Steps]") == ["Pending", "1", "Committed", "2"]
    assert await page.get_by_role("link", name="a/b c").get_attribute("href") == (
        f"http://temporal.invalid/namespaces/default/workflows/a%2Fb%20c/{waiting.result_run_id}/history"
    )

    monkeypatch.setattr(operator_pages, "PAGE_ROWS", 1)
    await follow(page, "Organizations")
    first = await texts(page, "tbody a")
    await follow(page, "Next page")
    assert sorted(first + await texts(page, "tbody a")) == [f"../{image} 🙂", names[-1]]
    await page.goto("/?search=ONERROR")
    await shows(organization)
    assert await page.locator("tbody a, a[rel=next]").count() == 1
