"""The benchmark harness, at a size too small to time and without the peers."""

import asyncio
import re
from dataclasses import replace

import psycopg
import pytest
import pytest_asyncio

from benchmarks.__main__ import parse
from benchmarks.comparison import compare
from benchmarks.contenders import CHECKOUT, SOFT, UNMETERED
from benchmarks.errors import BenchmarkError
from benchmarks.measures import first_page, round_trips, table_size
from benchmarks.ratio import Ratio, Verdict
from benchmarks.relay import CountingRelay
from benchmarks.report import Figure, markdown
from benchmarks.rig import open_rig
from benchmarks.sizes import Sizes
from benchmarks.variants import against_commit, against_plain_plan
from stepmeter import ConfigurationError

TINY = Sizes(
    rounds=1,
    comparison_rounds=2,
    at_a_time=1,
    workflows=1,
    warm_up_workflows=1,
    usage_rows=100,
    own_usage_rows=10,
    samples=1,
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


@pytest.mark.timeout(300)
async def test_a_plan_with_rules_is_compared_with_another_commit_beside_a_twin(tmp_path):
    if not (CHECKOUT / ".git").exists():
        pytest.skip("It needs a clone.")
    with_rules = against_plain_plan(SOFT, CHECKOUT / "benchmarks/many_rules.toml").ours
    comparison = replace(against_commit(SOFT, "HEAD", tmp_path), ours=with_rules)

    findings = await compare(comparison, TINY)

    headings, *rows = findings.details
    assert [row[0] for row in rows] == ["Stepmeter with many_rules.toml", "Its twin", "Stepmeter at HEAD"]
    assert all(float(row[headings.index(name)]) > 0 for row in rows for name in ("Worker", "Temporal"))
    assert re.search(r"against HEAD +\| +\d\.\d{3}. \(.* to .*\) \| +2 \| +≥ 0.97", markdown([findings]))


@with_rig
async def test_a_plans_rules_reach_the_worker_so_that_an_unknown_one_stops_it(rig, tmp_path):
    (tmp_path / "plan.toml").write_text("no_such_rule = 1")

    with pytest.raises(ConfigurationError, match="no_such_rule"):
        await rig.start(against_plain_plan(SOFT, tmp_path / "plan.toml").ours)


def test_an_unknown_commit_and_a_missing_plan_are_named(tmp_path):
    with pytest.raises(BenchmarkError, match="git cannot read the commit 'no-such-commit'"):
        against_commit(SOFT, "no-such-commit", tmp_path)
    with pytest.raises(BenchmarkError, match=r"missing\.toml cannot be read"):
        against_plain_plan(SOFT, tmp_path / "missing.toml")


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


def test_a_drift_that_hits_both_contenders_leaves_their_ratio_exact():
    assert Ratio.of([1, 4, 2], [2, 8, 4]) == Ratio(0.5, 0.5, 0.5, rounds=3)


def test_the_interval_is_students_for_the_rounds():
    # The rounds' standard error is 0.1, and Student's t for one degree of freedom is 12.71.
    ratio = Ratio.of([9, 11], [10, 10])

    assert (ratio.low, ratio.value, ratio.high) == pytest.approx((1 - 1.271, 1, 1 + 1.271))


@pytest.mark.parametrize(
    ("interval", "against_itself", "target", "conclusion"),
    [
        ((0.90, 0.94), (0.98, 1.02), 0.9, "met"),
        ((0.85, 0.89), (0.98, 1.02), 0.9, "**missed**"),
        ((0.89, 0.93), (0.98, 1.02), 0.9, "too close to tell"),
        ((0.95, 0.99), (0.96, 1.02), 0.9, "**none: too noisy**"),
        ((0.50, 0.54), (1.02, 1.04), 0.9, "**none: too noisy**"),
        ((1.50, 1.54), (0.90, 1.10), None, "**none: too noisy**"),
        ((1.01, 1.05), (0.98, 1.02), None, "better"),
        ((0.95, 0.99), (0.98, 1.02), None, "worse"),
        ((0.99, 1.03), (0.98, 1.02), None, "no difference seen"),
    ],
)
def test_a_verdict_needs_the_whole_interval_and_twins_within_3_percent(
    interval, against_itself, target, conclusion
):
    ratio, twins = (Ratio((low + high) / 2, low, high, rounds=9) for low, high in (interval, against_itself))

    assert Verdict("A comparison", ratio, twins, target).conclusion == conclusion


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["--rounds=1"], "--rounds must be 2 or more"),
        (["latency", "--commit=HEAD"], "go only with the measure throughput"),
        (["--commit=HEAD", "--contender=unmetered"], "needs a metered --contender"),
    ],
)
def test_a_comparison_that_cannot_be_made_is_refused(arguments, complaint, capsys):
    with pytest.raises(SystemExit):
        parse(arguments)

    assert complaint in capsys.readouterr().err


def test_an_unknown_measure_is_refused_with_the_known_ones(capsys):
    with pytest.raises(SystemExit):
        parse(["thruput"])

    assert "no measure 'thruput'; choose from throughput, latency" in capsys.readouterr().err
