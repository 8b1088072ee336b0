"""Listing the entries, and explaining a workflow. The plan has 3 credits, and starts on 10 January 2027."""

from datetime import date

import pytest
from temporalio import workflow

from stepmeter import InvalidRequest, OrganizationNotFound, bill_to, llm_step
from stepmeter.db import entries
from stepmeter.db.refunds import of_workflow
from stepmeter.reports import csv_source
from tests.books import spend
from tests.ledger.runs import Run
from tests.reports.months import THREE_CREDITS, day, read_csv, rows_read

pytestmark = THREE_CREDITS


def brief(found):
    return [(each.kind, each.source, each.credits, each.workflow_id) for each in found]


async def test_entries_are_listed_for_any_dates_with_expiries_and_pending_steps(meter, acme, books):
    await acme.grant(4, expires_at=day(1, 20))
    books.set_clock(day(1, 12))
    await Run(meter, "first").complete(4)
    await spend(meter, 1, organization="other")
    books.set_clock(day(2, 15))
    await Run(meter, "open", user="ann").call(2)

    found = await acme.entries()

    assert brief(found) == [
        ("charge", "allowance", -2, "open"),
        ("expiry", "grant", -3, None),
        ("charge", "grant", -1, "first"),
        ("charge", "allowance", -3, "first"),
        ("grant", "grant", 4, None),
    ]
    assert (found[0].id, found[0].is_pending, found[0].user_id, found[0].calls) == (None, True, "ann", 2)
    assert await acme.entries(period_start=date(2027, 1, 12), period_end=date(2027, 1, 20)) == found[1:4]
    assert await acme.entries(days=1) == await acme.entries(workflow_id="open") == found[:1]


@pytest.mark.parametrize("commit_after", [1, 2, 3])
async def test_pages_neither_skip_nor_repeat_steps_that_are_committed_meanwhile(meter, acme, commit_after):
    await acme.grant(2)
    await acme.grant(2)
    run = Run(meter)
    await run.track(await run.admit() | {"credits": 8})  # One moment, and four sources.
    whole, paged = await acme.entries(), []

    while page := await acme.entries(before=paged[-1].cursor if paged else None, limit=1):
        paged += page
        if len(paged) == commit_after:
            await run.commit()

    assert len(whole) == 6
    assert [(each.kind, each.source, each.grant_id) for each in paged] == [
        (each.kind, each.source, each.grant_id) for each in whole
    ]


async def test_the_csv_shows_one_moment_in_pages_and_keeps_text_as_text(meter, acme, monkeypatch):
    monkeypatch.setattr(csv_source, "PAGE_ROWS", 2)
    for name in ("=1+1", "@a", 'b",\r\n=1'):
        await Run(meter, name, user=name).complete()
    await meter.usage.refund("acme", workflow_id="@a", reason="-sorry")
    still_open = Run(meter, "open")
    await still_open.call()

    stream = acme.export_entries_csv()
    header = await anext(stream)
    await still_open.commit()

    async def chunks():
        yield header
        async for chunk in stream:
            yield chunk

    shown = ("workflow_id", "user_id", "credits", "reason", "is_pending")
    assert [tuple(line[name] for name in shown) for line in await read_csv(chunks())] == [
        ("'=1+1", "'=1+1", "-1", "", "False"),
        ("'@a", "'@a", "-1", "", "False"),
        ('b",\r\n=1', 'b",\r\n=1', "-1", "", "False"),
        ("'@a", "'@a", "1", "'-sorry", "False"),
        ("open", "", "-1", "", "True"),
    ]


async def test_bad_arguments_are_named(meter, acme):
    for options in ({"before": "x"}, {"before": 7}, {"limit": 1001}, {"days": 0}, {"workflow_id": ""}):
        with pytest.raises(InvalidRequest, match=f"`{next(iter(options))}`"):
            await acme.entries(**options)
    assert await acme.entries(before="9" * 17 + "_-" + "9" * 10 + "_" + "9" * 18) == []
    with pytest.raises(OrganizationNotFound):
        await meter.quota("acne").entries()
    await Run(meter).complete()
    for id, options in (("tick", {}), ("ticket", {"organization_id": "other"}), ("ticket", {"run_id": "r"})):
        with pytest.raises(InvalidRequest, match="The books have no step"):
            await meter.usage.explain(id, **options)


async def test_a_ticket_is_explained_with_its_child_after_all_else_has_forgotten_it(
    meter, acme, books, metered_client
):
    grant = await acme.grant(50)
    ticket = Run(meter, "ticket-7", user="ann")
    await ticket.complete(2, credits=10)
    await Run(meter, "unrelated", user="bob", root=ticket).complete(4, credits=5, model="sketch")
    await Run(meter, "ticket-70").complete()
    await meter.usage.refund("acme", workflow_id="unrelated", reason="A bad sketch")
    books.set_clock(day(12, 1))
    await meter.sweep(metered_client)
    assert books.journal() == await meter.usage.runs() == []

    found = await meter.usage.explain("ticket-7")

    assert (found.organization_ids, found.calls) == (["acme"], 6)
    assert (found.charged, found.refunded, found.credits) == (40, 20, 20)
    assert found.paid_by == {"allowance": 3, "grant": 37}
    assert {each.recorded_at.date() for each in found.entries} == {date(2027, 1, 10)}
    assert sorted(
        (e.workflow_id, e.user_id, e.model, e.credits, e.grant_id, e.reason) for e in found.entries
    ) == [
        ("ticket-7", "ann", "paint", -17, grant.id, None),
        ("ticket-7", "ann", "paint", -3, None, None),
        ("unrelated", "bob", "sketch", -20, grant.id, None),
        ("unrelated", "bob", "sketch", 20, grant.id, "A bad sketch"),
    ]
    assert await acme.entries(workflow_id="ticket-7") == found.entries[::-1]
    assert await meter.usage.explain("ticket-7", run_id=ticket.id) == found


@workflow.defn(sandboxed=False)
class Delegate:
    @workflow.run
    async def run(self, depth: int) -> None:
        if depth:
            await workflow.execute_child_workflow(Delegate.run, depth - 1, id=str(workflow.uuid4()))
        else:
            await llm_step("Hi", model="openai:gpt-6-luna")


async def test_a_workflow_with_no_step_of_its_own_is_explained_by_its_grandchild(
    meter, serve, metered_client
):
    queue = (await serve(Delegate)).task_queue
    with bill_to("acme", user_id="ann"):
        await metered_client.execute_workflow(Delegate.run, 2, id=queue, task_queue=queue)

    [entry] = (await meter.usage.explain(queue)).entries

    assert (entry.credits, entry.user_id, entry.model, entry.root_workflow_id) == (
        -1,
        "ann",
        "gpt-6-luna",
        queue,
    )


async def test_many_entries_are_summed_whole_and_cost_other_reads_nothing(meter, acme, books):
    await Run(meter, "cron").complete()
    books.sql(
        "INSERT INTO stepmeter.entries"
        " (organization_id, kind, recorded_at, source, credits, calls, workflow_id)"
        " SELECT 'acme', 'charge', stepmeter.now(), 'uncovered', -1, 1,"
        " convert_to(CASE WHEN n <= 1500 THEN 'cron' ELSE n::text END, 'UTF8')"
        " FROM generate_series(1, 5000) n"
    )
    await Run(meter, "ticket").complete()
    books.sql("ANALYZE stepmeter.entries")

    cron = await meter.usage.explain("cron")

    assert (cron.credits, len(cron.entries), cron.has_more_entries) == (1501, 1000, True)
    ticket, everything = entries.EntryFilter(None, of_workflow("ticket")), entries.EntryFilter("acme")
    assert await rows_read(meter, lambda connection: entries.page(connection, ticket, None, 1001)) < 100
    assert await rows_read(meter, lambda connection: entries.page(connection, everything, None, 10)) < 100


async def test_the_usage_csv_names_workflows_and_can_be_narrowed_to_a_user(meter, acme):
    ticket = Run(meter, "=ticket", user="ann")
    child = Run(meter, "child", user="ann", root=ticket)
    await ticket.complete()
    await Run(meter, "another", user="bob").complete()
    await spend(meter, 0, user_id="ann")
    await child.call()

    lines = await read_csv(meter.usage.export_csv("acme", user_id="ann"))

    assert [list(line.values())[-4:-1] for line in lines] == [
        ["'=ticket", ticket.id, ""],
        ["", "", ""],
        ["child", child.id, "'=ticket"],
    ]
    assert list(lines[0])[-5:] == ["estimated_calls", "workflow_id", "run_id", "root_workflow_id", "team"]
    with pytest.raises(InvalidRequest, match="`user_id` is empty"):
        await anext(meter.usage.export_csv("acme", user_id=""))


async def test_runs_name_their_users_and_can_be_narrowed_to_dates(meter, acme, books):
    long = Run(meter, "long", user="ann")
    await long.complete()
    books.set_clock(day(1, 12))
    await Run(meter, "short", organization="other").complete()
    books.set_clock(day(1, 14))
    long.user = "bob"
    await long.call()

    async def runs(**options):
        return [(each.workflow_id, each.credits, each.user_ids) for each in await meter.usage.runs(**options)]

    both = [("long", 2, ("ann", "bob")), ("short", 1, ())]
    assert await runs() == both
    assert await runs(period_end=date(2027, 1, 10)) == await runs(days=1) == both[:1]
    assert (
        await runs(period_start=date(2027, 1, 11), days=3) == await runs(organization_id="other") == both[1:]
    )
    await meter.organizations.forget_user("acme", "ann")
    assert await runs(days=1) == [("long", 2, ("bob",))]
    assert "'ann'" not in books.dump()
