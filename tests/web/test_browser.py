"""The dashboard in Chromium."""

import re
from pathlib import Path

import pytest
from playwright.async_api import expect

from stepmeter import QuotaExceeded
from stepmeter.web import customer_link, operator_link, operator_pages
from tests.billing.account import Account, subscribed
from tests.jobs import Ask, AskThenWait, Job
from tests.reports.history import HOSTILE, call, paid, track
from tests.runner import until
from tests.web.browser import CHART, fits_a_phone, follow, texts
from tests.web.serving import TOKEN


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


@pytest.mark.stepmeter(customer_page={"show_costs": True, "show_reasons": True})
async def test_a_customer_sees_where_the_credits_went(page, meter, books):
    books.set_clock("2027-02-01T12:00:00Z")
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
    assert await texts(page, "#totals dd") == ["235", "4", "480", "$1.52"]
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
    await meter.quota(organization).set_user_budget(0, user_id=names[-1], reason=image)
    await runner.fails(QuotaExceeded, Ask, Job(organization, payer={"user_id": names[-1]}), id=image)
    await until(lambda: books.sql("SELECT FROM stepmeter.incidents"))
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
        await fits_a_phone(page)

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
    await follow(page, "Failures")
    await shows(image, names[-1])
    await follow(page, "Payments")
    await shows("No payment is open")
    await follow(page, "Statement")
    await shows(*names)
    await follow(page, "Runs")
    await shows(script, image, organization)
    assert await texts(page, "#runs .badge, td[data-name=Steps]") == [
        *("Running", "1", "Failed", "0", "Completed", "2")
    ]
    await follow(page, "a/b c")
    await shows(names[-1])
    assert await page.get_by_role("link", name="Open in Temporal").get_attribute("href") == (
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


async def test_a_founder_sees_which_feature_and_customer_lose_money(page, meter, books):
    books.set_clock("2027-04-30T12:00:00Z")
    for name, credits, cost in [("acme", 100, "10"), ("hungry", 900, "50")]:
        await meter.organizations.create(name, plan="starter", name=name.title())
        paid(books, 3000, "2027-04-01", "2027-05-01", plan="starter", payer=name)
        await track(meter, call(organization_id=name, credits=credits, cost=cost, source=f"{name}-chat"))
    await track(meter, call(provider_type="CUSTOM", cost="99"))

    await page.goto(operator_link(meter))
    await follow(page, "7 days")

    assert await texts(page, "#totals dd") == ["$14.00", "$60.00", "-$46.00 -329%", "1,000"]
    assert await page.evaluate(CHART) == {
        "Revenue": [2] * 7,
        "Provider cost": [0] * 6 + [60],
        "Margin": [2] * 6 + [-58],
    }
    await follow(page, "30 days")
    assert await texts(page, "#by-feature tbody tr") == [
        "hungry-chat 900 $50.00 $54.00 $4.00 7%",
        "acme-chat 100 $10.00 $6.00 -$4.00 -67%",
    ]
    assert await texts(page, "#ranking tbody th") == ["Hungry Losing money Nearly out hungry", "Acme acme"]
    await follow(page, "Losing money")
    assert await texts(page, "#ranking tbody a") == ["Hungry"]
    paid(books, 500, "2027-04-10", currency="eur")
    await page.reload()
    assert await texts(page, "#totals dd") == ["5.00 EUR $60.00", "$60.00", "Unknown at least $0.00", "1,000"]
    await page.get_by_role("button", name="EUR").click()
    assert sum((await page.evaluate(CHART))["Revenue"]) == 5


async def test_support_finds_why_a_user_was_refused_and_puts_it_right_on_a_phone(page, meter, runner, books):
    await meter.organizations.create("acme", plan="growth", stripe_customer_id="cus_acme")
    await meter.quota("acme").set_user_budget(1, user_id="ann")
    ticket, job = f"ticket-{runner.task_queue}", Job(steps=2, payer={"user_id": "ann"})
    await runner.fails(QuotaExceeded, Ask, job, id=ticket)
    await until(lambda: books.sql("SELECT FROM stepmeter.incidents"))
    await Account(meter, books).receive(subscribed(price="price_unknown"))
    await page.set_viewport_size({"width": 360, "height": 740})

    async def send(title, **fields):
        await page.locator("summary", has_text=re.compile(f"^{title}$")).click()
        for name, value in fields.items():
            field = page.locator(f"details[open] [name={name}]")
            await (field.select_option(value) if name == "plan" else field.fill(value))
        await fits_a_phone(page)
        async with page.expect_navigation():
            await page.locator("details[open] button").click()

    await page.goto(operator_link(meter, organization_id="acme"))
    await expect(page.locator("#latest")).to_contain_text("has used 1 of 1 credits")
    assert await texts(page, "#incidents .badge, #incidents .text") == ["User budget", "ann", ticket]
    assert await texts(page, "#budgets tbody tr") == ["ann Used up 1 1"]
    await send("Set a budget", user_id="ann", credits="1,000", reason="Ticket 1")
    await runner.run(Ask, job)
    await send("Grant credits", credits="lots", expires_at="2099-01-23 05:42 UTC", reason="Ticket 2")
    await expect(page.locator("#problem-credits")).to_contain_text("not a whole number")
    await expect(page.locator("#problem-credits")).to_be_in_viewport()
    await page.locator("details[open] [name=credits]").fill("500")
    await page.get_by_role("button", name="Grant", exact=True).click()
    await expect(page.locator("#grants")).to_contain_text("23 Jan 2099, 05:42")
    await send("Revoke", reason="Ticket 3")
    await send("Change plan", plan="business", limit="unlimited", reason="Ticket 4")
    await fits_a_phone(page)
    await page.get_by_role("button", name="Confirm").click()
    await expect(page.get_by_role("status")).to_contain_text("The plan is now Business")
    await send("Rename", name="Acme, Inc.")
    assert await texts(page, "h1, #identity, #remaining") == [
        *("Acme, Inc. Business", "acme · Stripe customer cus_acme", "Unlimited")
    ]
    await follow(page, "Runs")
    await page.get_by_label("Workflow id").fill(ticket)
    await page.get_by_role("button", name="Search").click()
    await expect(page.locator("#incidents")).to_contain_text("User budget")
    assert await texts(page, "td[data-name=Charged]") == ["1"]
    await follow(page, "Stripe events")
    await send("Dismiss", reason="Ticket 5")

    await expect(page.locator("main")).to_contain_text("Nothing is unresolved")
    reasons = [change.cause.partition(": ")[2] for change in await meter.quota("acme").history(limit=6)]
    assert reasons == ["Ticket 5", "Acme, Inc.", "Ticket 4", "Ticket 3", "Ticket 2", "Ticket 1"]


async def test_a_double_click_counts_once_and_back_shows_no_old_notice(page, meter):
    await meter.organizations.create("acme")
    await page.goto(operator_link(meter, organization_id="acme"))
    await page.get_by_text("Revoke links").click()
    await page.locator("details[open] [name=reason]").fill("Posted in a forum")
    # Playwright's own double click is so quick that Chromium sends the form only once.
    await page.evaluate("""() => {
        const form = document.querySelector("details[open] form");
        const body = new URLSearchParams(new FormData(form));
        fetch(form.action, {method: "POST", body, redirect: "manual"});
        form.querySelector("button").click();
    }""")
    await expect(page.get_by_role("status")).to_contain_text("no longer work")

    await follow(page, "Runs")
    await page.go_back()

    await expect(page.locator("#changes tbody tr")).to_have_count(2)
    await expect(page.get_by_role("status")).to_have_count(0)
