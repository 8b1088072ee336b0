"""The CSV export."""

import csv
import gc
import io

import pytest
from sqlalchemy import RowMapping

from stepmeter import Usage
from stepmeter.reports import csv_lines, csv_source
from tests.jobs import AskThenWait, Job
from tests.ledger.runs import Run
from tests.past import add_pending_steps, rows_read_by
from tests.reports.history import call, track
from tests.runner import until


def parsed(chunks):
    return list(csv.DictReader(io.StringIO("".join(chunks), newline="")))


async def exported(meter, organization="acme", **span):
    return parsed([chunk async for chunk in meter.usage.export_csv(organization, **span)])


async def test_a_line_holds_a_usage_row_and_leaves_the_unknown_empty(meter, books):
    books.set_clock("2027-03-10T12:00:00Z")
    await track(
        meter,
        call("2027-03-01T00:00:00Z"),
        *[call("2027-03-09T08:30:00+01:00", user_id="ann", cost="0.00000001")] * 2,
        call("2027-03-10T09:00:00Z", cost=None, usage=Usage()),
        call(organization_id="other"),
    )

    first, second = await exported(meter, days=2)

    assert first == {
        "time": "2027-03-09T07:30:00Z",
        "organization_id": "acme",
        "user_id": "ann",
        "provider": "openai",
        "model": "unlisted",
        "model_type": "llm",
        "provider_type": "SYSTEM",
        "credential_source": "SYSTEM",
        "source": "other",
        "source_id": "",
        "calls": "2",
        "credits": "2",
        "input_tokens": "200",
        "output_tokens": "40",
        "total_tokens": "240",
        "cache_read_tokens": "",
        "cache_write_tokens": "",
        "reasoning_tokens": "",
        "unpriced_calls": "0",
        "cost_usd": "0.00000002",
        "status": "committed",
        "estimated_calls": "0",
        **dict.fromkeys(["workflow_id", "run_id", "root_workflow_id", "team"], ""),
    }
    assert (second["cost_usd"], second["total_tokens"], second["unpriced_calls"]) == ("", "", "1")


async def test_hostile_names_stay_text(meter):
    formulas = ["=1+1", "+1", "-1", "@SUM(A1)", "\t1", "\r=1", "\n=1", "  =1", "\uff1d1"]
    plain = ['a","=1', "a\r\n=1", "a;=1", "a-b", "né 🙂"]
    calls = [
        call(organization_id="=org", user_id=name, model=name, source=name, source_id=name)
        for name in formulas + plain
    ]
    await track(meter, *calls)

    chunks = [chunk async for chunk in meter.usage.export_csv("=org")]

    rows = parsed(chunks)
    for column in ("user_id", "model", "source", "source_id"):
        assert sorted(row[column] for row in rows) == sorted([f"'{name}" for name in formulas] + plain)
    assert {row["organization_id"] for row in rows} == {"'=org"}
    assert '"a;=1"' in chunks[1]


@pytest.mark.stepmeter(database_pool_size=1)
async def test_an_export_shows_one_moment_and_holds_no_connection(meter, runner, books, monkeypatch):
    monkeypatch.setattr(csv_source, "PAGE_ROWS", 2)
    books.set_clock("2027-03-10T12:00:00Z")
    await track(meter, *[call("2027-03-10T00:00:00Z", user_id=str(n)) for n in range(5)])
    run = await runner.start(AskThenWait, Job(steps=3))
    await until(lambda: books.counters() == (5, 3))

    stream = meter.usage.export_csv("acme")
    chunks = [await anext(stream), await anext(stream)]
    await run.signal(AskThenWait.finish)
    await run.result()
    assert books.counters() == (8, 0)
    chunks += [chunk async for chunk in stream]

    *committed, pending = parsed(chunks)
    assert sorted(row["user_id"] for row in committed) == list("01234")
    assert (pending["status"], pending["calls"], pending["credits"]) == ("pending", "3", "3")
    assert [chunk.count("\n") for chunk in chunks] == [1, 2, 2, 1, 1]


@pytest.mark.parametrize("kind", ["usage", "entries"])
async def test_an_export_never_has_more_than_a_page_of_pending_steps_in_hand(meter, books, monkeypatch, kind):
    monkeypatch.setattr(csv_source, "PAGE_ROWS", 50)
    await meter.organizations.create("acme")
    await Run(meter).call()
    add_pending_steps(books, 499)
    alive, write = [], csv_lines.lines

    def rows_in_memory():
        return sum(type(each) is RowMapping for each in gc.get_objects())

    def counting(rows):
        alive.append(rows_in_memory() - before)
        return write(rows)

    monkeypatch.setattr(csv_lines, "lines", counting)
    gc.collect()
    before = rows_in_memory()
    stream = meter.usage.export_csv("acme") if kind == "usage" else meter.quota("acme").export_entries_csv()

    assert len(parsed([chunk async for chunk in stream])) == 500
    assert 0 < max(alive) < 150


async def test_rows_of_one_moment_are_not_read_again_for_each_page(meter, books, monkeypatch):
    monkeypatch.setattr(csv_source, "PAGE_ROWS", 5)
    books.set_clock("2027-03-10T12:00:00Z")
    await track(meter, *[call("2027-03-10T00:00:00Z", user_id=str(n)) for n in range(200)])

    read = await rows_read_by(meter, books, exported(meter))

    assert len({row["user_id"] for row in await exported(meter)}) == 200
    assert read["usage_rows"] <= 5 * 200
