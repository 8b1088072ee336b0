"""Guard, commit and a 30-day report among many usage rows, against among a tenth of them."""

import shutil
import tempfile
import time
from collections import defaultdict
from collections.abc import Awaitable
from datetime import UTC, datetime
from statistics import median
from typing import TypeVar

from benchmarks import past_usage
from benchmarks.books import Books, new_books
from benchmarks.errors import BenchmarkError, expect
from benchmarks.ledger_steps import LedgerRun
from benchmarks.report import Figure, Findings, progress, ratios, with_spread
from benchmarks.rig import Rig
from benchmarks.rounds import interleaved
from benchmarks.sizes import STEPS_PER_WORKFLOW
from stepmeter import Stepmeter

T = TypeVar("T")

_ORGANIZATION = "measured"
_GUARD, _TRACK, _COMMIT, _REPORT = _OPERATIONS = ("Guard", "Track", "Commit", "30-day report")


async def measure(rig: Rig) -> Findings:
    sizes, now = rig.sizes, datetime.now(UTC)
    few, many = sizes.usage_rows, 10 * sizes.usage_rows
    _require_disk((few + many) * past_usage.BYTES_PER_ROW)
    async with (
        new_books(rig.postgres) as small,
        new_books(rig.postgres) as large,
        small.meter() as small_meter,
        large.meter() as large_meter,
    ):
        ledgers = {few: (small, small_meter), many: (large, large_meter)}
        for rows, (books, _) in ledgers.items():
            progress(f"  writing {rows:,} usage rows")
            past_usage.fill(books, _ORGANIZATION, rows, sizes.own_usage_rows, now)
            expect("Usage rows", past_usage.count_rows(books), rows)
        for ledger in ledgers.values():
            await _median_ms(*ledger, sizes.samples)
        rounds = await interleaved(
            [few, many], sizes.rounds, lambda n: _median_ms(*ledgers[n], sizes.samples)
        )
        charged = (sizes.rounds + 1) * sizes.samples * STEPS_PER_WORKFLOW
        for books in (small, large):
            pending = books.verify(_ORGANIZATION, charged, earlier=sizes.own_usage_rows * STEPS_PER_WORKFLOW)
            expect("Credits left pending", pending, 0)
    figures, details = [], [["One organization's statements", f"ms at {few:,} rows", f"ms at {many:,} rows"]]
    for name in _OPERATIONS:
        before, after = ([each[name] for each in rounds[rows]] for rows in (few, many))
        title = f"{name}: time at {many:,} usage rows against {few:,}"
        figures.append(Figure(title, ratios(after, before), None if name == _TRACK else ("≤", 1.5)))
        details.append([name, with_spread(before, 2), with_spread(after, 2)])
    return Findings(figures, details)


async def _median_ms(books: Books, meter: Stepmeter, samples: int) -> dict[str, float]:
    times_ms: defaultdict[str, list[float]] = defaultdict(list)

    async def timed(name: str, operation: Awaitable[T]) -> T:
        began = time.perf_counter()
        result = await operation
        times_ms[name].append(1000 * (time.perf_counter() - began))
        return result

    for _ in range(samples):
        run = LedgerRun(meter, _ORGANIZATION)
        for _ in range(STEPS_PER_WORKFLOW):
            await timed(_TRACK, run.track(await timed(_GUARD, run.guard())))
        await timed(_COMMIT, run.commit())
        report = await timed(_REPORT, meter.usage.stats_by_period(_ORGANIZATION, days=30))
    in_rows = past_usage.credits_since(books, _ORGANIZATION, report.period_start)
    expect("Credits in the report", report.totals.credits, in_rows)
    return {name: median(each) for name, each in times_ms.items()}


def _require_disk(needed_bytes: int) -> None:
    folder = tempfile.gettempdir()
    if (free_bytes := shutil.disk_usage(folder).free) < needed_bytes:
        raise BenchmarkError(
            f"The databases need {needed_bytes / 1e9:.1f} GB, and {folder} has {free_bytes / 1e9:.1f} GB "
            "free. Set TMPDIR to a folder on a larger disk."
        )
