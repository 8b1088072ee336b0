"""`stepmeter usage margins`, `incidents` and `runs`, and `links revoke`."""

from stepmeter import QuotaExceeded
from tests.jobs import Ask, Job
from tests.reports.history import call, paid, track
from tests.runner import until


async def test_margins_name_what_is_unknown_and_who_loses_money(cli, meter, books):
    await track(meter, call("2026-03-01T12:00Z", cost="12.50", source="chat"))
    await track(meter, call("2026-03-02T12:00Z", cost=None, organization_id="other"))
    paid(books, 1000, "2026-03-01")
    span = ("--period-start", "1 Mar 2026", "--days", 2)

    lines = (await cli.text("usage", "margins", *span)).splitlines()

    assert {
        "2026-03-01 1 $12.50 $10.00 -$2.50",
        "Total 2 $12.50 + Unknown $10.00 Unknown",
        "chat 1 $12.50 $5.00 -$7.50",
        "acme free 1 $12.50 $10.00 -$2.50 losing money",
        "other free 1 Unknown $0.00 Unknown",
    } <= set(lines)
    assert (await cli.json("usage", "margins", *span))["totals"]["margin"] is None


async def test_a_refusal_and_its_run_are_listed(cli, meter, acme, runner, books):
    await meter.quota("acme").set_user_budget(1)
    await runner.fails(QuotaExceeded, Ask, Job(steps=2, payer={"user_id": "ann"}), id=runner.task_queue)
    await until(lambda: books.sql("SELECT FROM stepmeter.incidents"))

    assert f"1 user_budget ann {runner.task_queue}" in await cli.text("usage", "incidents", "acme")
    assert await cli.json("usage", "incidents", "acme", "--user", "bob") == []
    assert " acme 1 1 " in await cli.text("usage", "runs", runner.task_queue)


async def test_links_are_revoked_with_a_reason(cli, meter, acme):
    await cli.text("links", "revoke", "acme", "--reason", "Leaked")

    assert (await meter.quota("acme").history())[0].cause == "Links revoked by the operator: Leaked"
    assert "No organization" in await cli.error("links", "revoke", "nobody")
