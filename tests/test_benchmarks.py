"""The benchmark harness, at a size too small to time and without the peers."""

import asyncio
import re

import psycopg
import pytest
import pytest_asyncio

from benchmarks.__main__ import parse
from benchmarks.contenders import SOFT, UNMETERED
from benchmarks.errors import BenchmarkError
from benchmarks.measures import first_page, round_trips, table_size, throughput
from benchmarks.relay import CountingRelay
from benchmarks.report import Figure, markdown
from benchmarks.rig import open_rig
from benchmarks.sizes import Sizes

TINY = Sizes(
    rounds=1, at_a_time=1, workflows=1, warm_up_workflows=1, usage_rows=100, own_usage_rows=10, samples=1
)

with_rig = pytest.mark.asyncio(loop_scope="module")


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def rig(stepmeter_postgres, stepmeter_temporal):
    async with open_rig(stepmeter_postgres, stepmeter_temporal, TINY, counting=True) as rig:
        await rig.start(UNMETERED, SOFT)
        yield rig


@with_rig
async def test_a_step_takes_two_round_trips_and_a_commit_one(rig):
    per_step, per_commit = (await round_trips.measure(rig, among=(SOFT,))).figures

    assert per_step.rounds == [2, 2]
    assert per_commit.rounds == [1, 1]


@with_rig
async def test_throughput_is_reported_against_its_target(rig):
    report = markdown([await throughput.measure(rig, among=(UNMETERED, SOFT))])

    assert re.search(r"Steps/s against an unmetered activity +\| +≥ 0.9. \| +\d+\.\d\d", report)
    assert "PostgreSQL ms" in report


@with_rig
async def test_the_large_databases_are_removed(rig):
    def databases():
        return set(rig.books.connection.execute("SELECT datname FROM pg_database"))

    before = databases()
    findings = await table_size.measure(rig)

    assert [figure.name.partition(":")[0] for figure in findings.figures if figure.target] == [
        "Guard",
        "Commit",
        "30-day report",
    ]
    assert databases() == before


@with_rig
async def test_the_first_page_is_reported_against_its_target(rig):
    assert re.search(
        r"First page: .* 1,000 usage rows against 100 +\| +≤ 2", markdown([await first_page.measure(rig)])
    )


@with_rig
async def test_a_contender_that_charges_nothing_voids_the_run(rig, monkeypatch):
    monkeypatch.setattr(rig, "_queue", lambda contender, queue=rig._queue: queue(UNMETERED))

    with pytest.raises(BenchmarkError, match="Credits in the journal: 0, where 5 was expected"):
        await rig.run(SOFT, 1)


@with_rig
async def test_a_provider_call_too_many_voids_the_run(rig, monkeypatch):
    async def start_two(contender, job, start=rig.start_workflow):
        await (await start(contender, job)).result()
        return await start(contender, job)

    monkeypatch.setattr(rig, "start_workflow", start_two)

    with pytest.raises(BenchmarkError, match="provider calls: 2, where 1 was expected"):
        await rig.run(UNMETERED, 1, steps=1)


async def test_the_relay_counts_waits_however_large_the_messages(stepmeter_postgres):
    def count(relay):
        with psycopg.connect(stepmeter_postgres.url, port=relay.port) as connection:
            before = relay.round_trips
            connection.execute("SELECT %s::text", ["x" * 1_000_000])
            connection.commit()
            return relay.round_trips - before

    async with CountingRelay(stepmeter_postgres.port) as relay:
        assert await asyncio.to_thread(count, relay) == len(["BEGIN", "SELECT", "COMMIT"])


@pytest.mark.parametrize(
    ("rounds", "target", "is_met"),
    [
        ([0.1, 0.9, 1.0], ("≥", 0.9), True),
        ([0.8, 0.89, 5.0], ("≥", 0.9), False),
        ([0.3, 0.4, 5.0], ("≤", 0.4), True),
        ([0.1, 0.41, 0.5], ("≤", 0.4), False),
        ([2, 2, 3], ("=", 2), False),
    ],
)
def test_a_bound_is_for_the_median_and_a_count_for_every_round(rounds, target, is_met):
    assert Figure("A measure", rounds, target).is_met is is_met


def test_an_unknown_measure_is_refused_with_the_known_ones(capsys):
    with pytest.raises(SystemExit):
        parse(["thruput"])

    assert "no measure 'thruput'; choose from throughput, latency" in capsys.readouterr().err
