"""The dashboard's first page among many usage rows, against among a tenth of them."""

import secrets
import time
from contextlib import AsyncExitStack
from datetime import UTC, datetime
from statistics import median

import httpx2

from benchmarks import past_usage
from benchmarks.books import PLAN, Books, new_books
from benchmarks.errors import expect
from benchmarks.ledger_steps import LedgerRun
from benchmarks.measures.table_size import _require_disk
from benchmarks.report import Figure, Findings, progress, ratios, with_spread
from benchmarks.rig import Rig
from benchmarks.rounds import interleaved
from stepmeter import Stepmeter
from stepmeter.db import analytics_margins, roll_up
from stepmeter.web import create_app

_ORGANIZATION = "measured"
_ROWS_PER_PAYING_ORGANIZATION = 10_000

_SUBJECT = """
    INSERT INTO stepmeter.stripe_subjects (id, awaited_settings, is_stale, is_waiting)
    VALUES ('sub', '{}', false, false)"""
_INVOICES = """
    INSERT INTO stepmeter.revenue (
        organization_id, subject_id, source_id, kind, plan, currency, amount, starts_at, ends_at)
    SELECT id, 'sub', 'in', 'plan', %s, 'usd', 4900, since, since + interval '30 days'
    FROM (SELECT id FROM stepmeter.organizations ORDER BY id LIMIT %s) paying,
        generate_series(now() - interval '100 days', now(), interval '30 days') since"""
_CREDITS = "SELECT sum(credits) FROM stepmeter.usage_rows WHERE created_at >= %s"


async def measure(rig: Rig) -> Findings:
    sizes = rig.sizes
    few, many = sizes.usage_rows, 10 * sizes.usage_rows
    _require_disk((few + many) * past_usage.BYTES_PER_ROW)
    async with AsyncExitStack() as stack:
        ledgers, fold_seconds = {}, {}
        for rows in (few, many):
            books = await stack.enter_async_context(new_books(rig.postgres))
            books.env["STEPMETER_API_TOKEN"] = secrets.token_hex(32)
            meter = await stack.enter_async_context(books.meter())
            ledgers[rows] = books, meter
            fold_seconds[rows] = await _fill(books, meter, rows, sizes.own_usage_rows)
        rounds = await interleaved(
            [few, many], sizes.rounds, lambda n: _median_ms(*ledgers[n], sizes.samples)
        )
        sweep_ms = {rows: await _sweep_ms(meter) for rows, (_, meter) in ledgers.items()}
        quarter_ms = {rows: await _median_ms(*ledger, 3, "/?span=90d") for rows, ledger in ledgers.items()}
        for books, meter in ledgers.values():
            found = await meter.usage.margins()
            [(credits,)] = books.connection.execute(_CREDITS, [found.period_start])
            expect("Credits in the margins", found.totals.credits, credits)
    title = f"First page: time at {many:,} usage rows against {few:,}"
    details = [
        ["The dashboard", f"At {few:,} rows", f"At {many:,} rows"],
        ["First page, ms", *(with_spread(rounds[rows], 1) for rows in (few, many))],
        ["The same for 90 days, ms", *(f"{quarter_ms[rows]:,.0f}" for rows in (few, many))],
        ["Its share of each sweep, ms", *(f"{sweep_ms[rows]:,.0f}" for rows in (few, many))],
        ["Folding all rows in once, s", *(f"{fold_seconds[rows]:,.1f}" for rows in (few, many))],
    ]
    return Findings([Figure(title, ratios(rounds[many], rounds[few]), ("≤", 2))], details)


async def _fill(books: Books, meter: Stepmeter, rows: int, own_rows: int) -> float:
    """Returns how long the sweep's fold took to catch up, as it must after the migration."""
    progress(f"  writing and folding {rows:,} usage rows")
    past_usage.fill(books, _ORGANIZATION, rows, own_rows, datetime.now(UTC))
    books.connection.execute(_SUBJECT)
    books.connection.execute(_INVOICES, [PLAN, 1 + rows // _ROWS_PER_PAYING_ORGANIZATION])
    began = time.perf_counter()
    while not await roll_up.fold(meter._store.database):
        pass
    seconds = time.perf_counter() - began
    books.connection.execute("VACUUM ANALYZE")
    return seconds


async def _sweep_ms(meter: Stepmeter) -> float:
    store, began = meter._store, time.perf_counter()
    await roll_up.fold(store.database)
    await analytics_margins.shortlist(store.database, store.rules, store.settings.self_hosted)
    return 1000 * (time.perf_counter() - began)


async def _median_ms(books: Books, meter: Stepmeter, samples: int, path: str = "/") -> float:
    """A run commits before each request, so the page also has usage rows to read that are not folded."""
    await _sweep_ms(meter)
    headers = {"Authorization": f"Bearer {books.env['STEPMETER_API_TOKEN']}"}
    transport, times_ms = httpx2.ASGITransport(create_app(meter)), []
    async with httpx2.AsyncClient(
        transport=transport, base_url="http://dashboard", headers=headers
    ) as client:
        for _ in range(samples):
            run = LedgerRun(meter, _ORGANIZATION)
            await run.track(await run.guard())
            await run.commit()
            began = time.perf_counter()
            page = await client.get(path)
            times_ms.append(1000 * (time.perf_counter() - began))
            expect("The page's status", page.status_code, 200)
    return median(times_ms)
