"""A call, a Stripe event and an export for an organization with a long past, against a tenth of that past."""

import time
import tracemalloc
from collections.abc import AsyncIterator, Awaitable, Callable, Iterator
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from functools import partial
from itertools import count, islice
from statistics import median
from typing import Any

from psycopg.types.json import Jsonb

from benchmarks.books import Books, new_books
from benchmarks.errors import expect
from benchmarks.ledger_steps import LedgerRun
from benchmarks.report import Figure, Findings, progress, ratios, with_spread
from benchmarks.rig import Rig
from benchmarks.rounds import interleaved
from stepmeter import Settings, Stepmeter
from stepmeter.billing import intake, payloads
from stepmeter.billing.facts import StripeEvent
from stepmeter.billing.windows import months_after
from stepmeter.testing.stripe import invoice_paid_event, subscription_event

Turn = Callable[[], Awaitable[float]]
Case = Callable[[Books, Stepmeter, int], AbstractAsyncContextManager[Turn]]

_ORGANIZATION, _CUSTOMER, _PRICE = "measured", "cus_measured", "price_team"
_PLANS = {"free": {"credits": 0}, "team": {"credits": 100, "per_seat": True, "stripe_prices": [_PRICE]}}
_SPENT_GRANTS = """
    INSERT INTO stepmeter.grants (organization_id, credits, spent, created_at)
    SELECT %s, 1, 1, now() FROM generate_series(1, %s)"""
_STORED_EVENT = """
    INSERT INTO stepmeter.stripe_events (event_id, subject_id, type, facts, received_at)
    VALUES (%s, %s, %s, %s, now())"""
_COPIES_OF_THE_STEP = """
    INSERT INTO stepmeter.journal SELECT copy.* FROM stepmeter.journal j, generate_series(2, %s) n,
        jsonb_populate_record(j, jsonb_build_object('step_key', md5(n::text), 'run_id', n)) copy"""


async def measure(rig: Rig) -> Findings:
    past = rig.sizes.seat_changes
    figures, details = [], [["A long past", "Past", "Measured", "Ten times the past"]]
    cases: list[tuple[str, str, int, Case, float]] = [
        ("A call past the allowance, ms", "spent grants", 10 * past, _call, 1.5),
        ("A Stripe event, ms", "seat changes", past, partial(_event, invoiced=False), 1.5),
        ("A Stripe event, ms", "invoiced seat changes", past, partial(_event, invoiced=True), 1.5),
        ("An export's memory, MB", "pending steps", 100 * past, _export, 1.5),
    ]
    for name, what, few, case, most in cases:
        progress(f"  {what}")
        before, after = await _at_two_sizes(rig, case, few)
        title = f"{name.partition(',')[0]}: {10 * few:,} {what} against {few:,}"
        figures.append(Figure(title, ratios(after, before), ("≤", most)))
        details.append([name, f"{few:,} {what}", with_spread(before, 1), with_spread(after, 1)])
    return Findings(figures, details)


async def _at_two_sizes(rig: Rig, case: Case, few: int) -> list[list[float]]:
    async with _prepared(rig, case, few) as short, _prepared(rig, case, 10 * few) as long:
        rounds = await interleaved([short, long], rig.sizes.long_rounds, lambda turn: turn())
    return [rounds[short], rounds[long]]


@asynccontextmanager
async def _prepared(rig: Rig, case: Case, past: int) -> AsyncIterator[Turn]:
    async with (
        new_books(rig.postgres) as books,
        Stepmeter(Settings.load(env=books.env, plans=_PLANS)) as meter,
    ):
        await meter.organizations.create(_ORGANIZATION, stripe_customer_id=_CUSTOMER)
        await meter.quota(_ORGANIZATION).grant(10**9)
        async with case(books, meter, past) as turn:
            books.connection.execute("VACUUM ANALYZE")
            yield turn


async def _median_ms(samples: int, work: Callable[[], Awaitable[object]]) -> float:
    times_ms = []
    for _ in range(samples):
        began = time.perf_counter()
        await work()
        times_ms.append(1000 * (time.perf_counter() - began))
    return median(times_ms)


@asynccontextmanager
async def _call(books: Books, meter: Stepmeter, spent_grants: int) -> AsyncIterator[Turn]:
    books.connection.execute(_SPENT_GRANTS, [_ORGANIZATION, spent_grants])
    run = LedgerRun(meter, _ORGANIZATION)

    async def call() -> None:
        await run.track(await run.guard())

    yield partial(_median_ms, 100, call)
    status = await meter.quota(_ORGANIZATION).status()
    expect("Credits that the grant paid", status.extra_used, status.used)


@asynccontextmanager
async def _event(books: Books, meter: Stepmeter, changes: int, *, invoiced: bool) -> AsyncIterator[Turn]:
    story, seats = _seat_changes(invoiced), 0

    async def change() -> None:
        nonlocal seats
        seats, events = next(story)
        for event in events:
            await intake.record(meter._store, event.fact.object_id, [event])

    await change()
    for _, events in islice(story, changes):
        for each in events:
            stored = [each.id, each.fact.object_id, each.type, Jsonb(each.to_store())]
            books.connection.execute(_STORED_EVENT, stored)
    # The first event after an upgrade reads the whole history once.
    await change()

    async def turn() -> float:
        return await _median_ms(5, change) / (2 if invoiced else 1)

    yield turn
    expect("The limit", (await meter.quota(_ORGANIZATION).status()).limit, 100 * seats)


def _seat_changes(invoiced: bool) -> Iterator[tuple[int, list[StripeEvent]]]:
    """Yields a subscription's start, and then a change each minute: its seats, and its events."""
    start, last = int(time.time()) - 86_400, None
    bill = partial(invoice_paid_event, customer=_CUSTOMER, price=_PRICE, period_end=months_after(start, 1))
    for number in count():
        at, seats = start + 60 * number, 10 + number % 7
        kind, reason = ("updated", "subscription_update") if last else ("created", "subscription_create")
        state: dict[str, Any] = {"customer": _CUSTOMER, "price": _PRICE, "anchor": start, "quantity": seats}
        sent = [last := subscription_event(kind, at=at, after=last, **state)]
        if invoiced or not number:
            sent.append(bill(period_start=at, at=at, billing_reason=reason, proration=bool(number)))
        if invoiced and number:
            unused = bill(period_start=at, amount=-2500, proration=True)
            sent[-1]["data"]["object"]["lines"]["data"] += unused["data"]["object"]["lines"]["data"]
        yield seats, [event for event in map(payloads.read_event, sent) if event]


@asynccontextmanager
async def _export(books: Books, meter: Stepmeter, steps: int) -> AsyncIterator[Turn]:
    run = LedgerRun(meter, _ORGANIZATION)
    await run.track(await run.guard())
    books.connection.execute(_COPIES_OF_THE_STEP, [steps])
    peaks: list[float] = []

    async def peak_mb() -> float:
        """Python's own allocations. They do not vary, and are slow to trace, so one export is enough."""
        if not peaks:
            tracemalloc.start()
            lines = sum([chunk.count("\n") async for chunk in meter.usage.export_csv(_ORGANIZATION)])
            peaks.append(tracemalloc.get_traced_memory()[1] / 1e6)
            tracemalloc.stop()
            expect("Lines of the export", lines, steps + 1)
        return peaks[0]

    yield peak_mb
