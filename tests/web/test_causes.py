"""An operator finds the cause of a loss, a failure or a charge."""

import pytest
from temporalio.client import WorkflowFailureError

from stepmeter.db.incidents import Occurrence
from stepmeter.ledger.incidents import Incidents
from stepmeter.testing import Failure
from stepmeter.web import create_app
from tests.jobs import Ask, Job
from tests.ledger.runs import Run
from tests.reports.history import call, paid, track
from tests.runner import until
from tests.web.pages import link_of, notice_of, open_page, problems_of, send, text_of, words
from tests.web.serving import serving


async def test_an_organizations_page_shows_its_margin_and_the_model_that_eats_it(meter, visitor, books):
    books.set_clock("2027-03-01T00:00:00Z")
    await meter.organizations.create("acme", plan="starter")
    paid(books, 3100, "2027-03-01", "2027-04-01", plan="starter")
    books.set_clock("2027-03-20T12:00:00Z")
    await track(
        meter,
        call(model="small", source="chat", credits=500, cost="4", team="sales"),
        call(model="large", source="research", credits=20, cost="35"),
        call(model="own", source="chat", provider_type="CUSTOM", cost="99"),
    )
    books.set_clock("2027-04-05T12:00:00Z")
    await track(meter, call(cost="1"))
    page = await open_page(visitor, "/organizations/acme")

    for choice in ("March 2027", "1 Mar 2027 to 1 Apr 2027"):
        march = await words(visitor, link_of(page, choice))
        assert "From 1 Mar 2027 to" in march
        assert "Revenue $31.00 Provider cost $39.00 Margin -$8.00" in march
        assert "Share openai:large in research 1 20 $35.00 90% openai:small in chat" in march
        assert "By model Provider cost large openai 20 credits $35.00 small" in march
        assert "sales 500 credits $4.00" in march
    assert "Provider cost $39.00 Margin -$8.00" in await words(visitor, "/?span=2027-03")


async def test_losing_money_marks_real_losses_and_costly_plans_that_were_set_by_hand(meter, books, runner):
    books.set_clock("2027-03-31T12:00:00Z")
    for name, cost in [("new", "2"), ("new-and-costly", "40"), ("yearly", "60"), ("by-hand", "90")]:
        await meter.organizations.create(name, plan="starter")
        await track(meter, call(organization_id=name, cost=cost))
    for name in ("new", "new-and-costly", "renewed"):
        await meter.organizations.create(name, plan="starter", exist_ok=True)
        paid(books, 3100, "2027-03-31T12:00", "2027-04-30T12:00", plan="starter", payer=name)
    paid(books, 3100, "2027-02-28T12:00", "2027-03-31T12:00", plan="starter", payer="renewed")
    paid(books, 36500, "2027-03-01", "2028-03-01", plan="starter", payer="yearly")
    await track(
        meter,
        call("2027-03-15T12:00Z", organization_id="renewed", cost="36"),
        call(organization_id="free", cost="0.00006"),
    )

    for _ in ("live", "from the roll-up"):
        found = (await meter.usage.margins(only="losing")).organizations
        assert [(each.organization_id, each.is_losing, each.may_be_losing) for each in found] == [
            *(("by-hand", False, True), ("new-and-costly", True, False)),
            *(("yearly", True, False), ("renewed", True, False)),
        ]
        await meter.sweep(runner.client)


async def test_a_failed_run_is_listed_as_failed_explained_and_refunded(meter, runner, stand_in):
    stand_in.script("Hello", Failure(400, "Too long"), Failure(400, "Too odd"), "Hello")
    second, first, fine = (f"{name}-{runner.task_queue}" for name in ("second", "first", "fine"))
    for id in (second, first):
        with pytest.raises(WorkflowFailureError):
            await runner.run(Ask, Job(steps=2), id=id)
    await runner.run(Ask, Job(), id=fine)

    async def both_are_noted():
        return len(await meter.usage.incidents()) == 2

    await until(both_are_noted)
    async with serving(create_app(meter, runner.client)) as visitor:
        runs = await open_page(visitor, "/runs")
        rows = [
            text_of(await open_page(visitor, f"/runs?search=+{id.upper()}")) for id in (second, first, fine)
        ]
        assert "acme Failed A step was refused or failed 1 1" in rows[0]
        assert "acme Failed A step was refused or failed 0 0" in rows[1]
        assert "acme Completed 1 1" in rows[2]
        assert "Nothing was charged" in await words(visitor, link_of(runs, first))

        run = await open_page(visitor, link_of(runs, second))
        assert "Charged 1 for 1 call" in text_of(run) and "Too long" in text_of(run)
        refunded = await send(visitor, run, {"organization_id": "acme"}, reason="It failed")
        again = await send(visitor, run, {"organization_id": "acme"}, reason="It really failed")
        assert "No step of the workflow" in await words(visitor, "/run?workflow_id=nothing", 404)

    assert notice_of(refunded) == "You refunded 1 credit."
    assert "Refunded 1 Still charged 0" in text_of(refunded)
    assert notice_of(again).startswith("Nothing was refunded.")
    assert (await meter.quota("acme").status()).used == 1


async def test_a_runs_page_covers_its_children_and_refunds_them_with_it(meter, visitor):
    ticket = Run(meter, "eu/ticket 7")
    await ticket.complete(credits=3)
    await Run(meter, "lookup", root=ticket).complete(credits=20)

    page = await open_page(visitor, link_of(await open_page(visitor, "/runs"), "eu/ticket 7"))

    assert "Charged 23 for 2 calls, children included" in text_of(page)
    assert "It is a child of eu/ticket 7" in await words(visitor, link_of(page, "lookup"))
    refunded = await send(visitor, page, {"organization_id": "acme"}, reason="Why")
    assert notice_of(refunded) == "You refunded 23 credits."


async def test_merged_refusals_say_so_and_keep_the_first_ones_message(meter, visitor):
    await meter.organizations.create("acme")
    log = Incidents(meter.settings)
    for n in range(60):
        log.record(Occurrence(organization_id="acme", cause="cap", message=f"Number {n}.", run_id=str(n)))
    await log.flush()

    merged = [each for each in await meter.usage.incidents() if each.count > 1]

    assert merged and all(each.is_merged and each.message == f"Number {each.run_id}." for each in merged)
    assert "so these were merged" in await words(visitor, "/failures")


async def test_failures_are_found_across_organizations_and_by_time(meter, visitor, books):
    log = Incidents(meter.settings)
    for time, id, user, message in [
        *(("09:00", "acme", "Ann", "Overloaded."), ("09:20", "acme", "Ann", "Cannot connect.")),
        *(("09:30", "other", "bob", "Overloaded."), ("09:50", "other", "bob", "Overloaded.")),
    ]:
        books.set_clock(f"2027-03-10T{time}Z")
        await meter.organizations.create(id, exist_ok=True)
        log.record(Occurrence(organization_id=id, cause="provider_server", message=message, user_id=user))
        await log.flush()

    async def found(query):
        return (await words(visitor, f"/failures?{query}")).partition("When (UTC) ")[2]

    assert await found("search=+ANN") == (
        "Provider server Cannot connect. acme Ann 10 Mar 2027, 09:20 "
        "Provider server Overloaded. acme Ann 10 Mar 2027, 09:00"
    )
    assert (await found("search=overloaded")).count("Overloaded.") == 2
    assert "Cannot" in await found("since=2027-03-10+09:10&until=2027-03-10+09:25")
    assert "Overloaded" not in await found("since=2027-03-10+09:10&until=2027-03-10+09:25")
    assert "acme" not in await found("since=2027-03-10+09:25") and await found("cause=cap") == ""
    assert "Cannot connect." in await words(visitor, "/organizations/acme?user=+ann")
    assert [*problems_of(await open_page(visitor, "/failures?since=soon", 422))] == ["since"]
    assert [*problems_of(await open_page(visitor, "/failures?since=2027-03-10&until=2027-03-09", 422))] == [
        "until"
    ]


async def test_the_statement_has_a_page_for_the_business_and_for_each_organization(meter, visitor):
    await meter.organizations.create("acme")
    await meter.quota("acme").grant(10)
    await track(meter, call(credits=104, cost="2"), call(organization_id="other", credits=1, cost="1"))

    business = await open_page(visitor, "/statement")
    own = await words(visitor, link_of(await open_page(visitor, "/organizations/acme"), "Its statement"))

    assert "At the start 0 Added +10 Used -4 Expired 0 Revoked 0 Now 6" in text_of(business)
    assert "The allowance 101" in text_of(business) and "The allowance 100" in own
    assert "In all 2 200 40 $3.00" in text_of(business)
    assert '"closing","grant","",6,' in (await open_page(visitor, link_of(business, "Export CSV"))).text
    assert "unlisted" in (await open_page(visitor, link_of(business, "Export providers' CSV"))).text
