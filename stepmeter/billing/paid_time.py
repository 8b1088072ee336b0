"""Divides a subscription's spans into monthly windows, each of which gives the plan's credits once.

A yearly span from 10 January has twelve windows, which begin on the 10th of each month. Four weekly spans
share one window.
"""

from bisect import bisect_left, bisect_right
from dataclasses import dataclass, replace

from stepmeter.billing.history import History
from stepmeter.billing.spans import SLACK, PlanSpan
from stepmeter.billing.windows import window


@dataclass
class PaidTime:
    """A series of spans whose monthly windows count from one anchor. A restarted cycle begins another."""

    anchor: int
    opens_at: int
    """The start of the first span."""
    end: int
    """The end of the last span."""
    spans: list[PlanSpan]
    series: list[tuple[int, int]]
    """The `opens_at` and the `anchor` of each series so far, this one included."""
    carried_from: int | None = None
    """The start of the earlier period whose usage the first window keeps. It is set when a restart credited
    unused time back, since the customer has then not paid for a whole new month.
    """
    next_begins_at: int | None = None
    """When time that was bought in advance begins the next series."""

    @property
    def through(self) -> int:
        """The end of the last window. A span opens every window that it reaches into."""
        return window(self.anchor, max(self.opens_at, self.end - 1))[1]

    def period_at(self, moment: int) -> int:
        """Returns the start of the period that counts the usage at a moment."""
        start = window(self.anchor, moment)[0]
        return self.carried_from if self.carried_from and start <= self.opens_at else start


def paid_time_at(
    history: History, spans: list[PlanSpan], credited_back: list[PlanSpan], now: int
) -> PaidTime | None:
    """Returns the latest series of spans that has begun by `now`.

    `spans` are in the order of their starts, and the time in `credited_back` has been cut out of them.
    """
    paid_time, credited_at = None, sorted(each.start for each in credited_back)
    for span in spans:
        is_inside = paid_time is not None and span.start < paid_time.through
        follows_on = is_inside or (paid_time is not None and span.start <= paid_time.end + SLACK)
        if not follows_on and _is_a_difference(history, span, credited_at):
            continue
        anchor = _anchor(history, span, paid_time)
        if paid_time is None:
            paid_time = PaidTime(anchor, span.start, span.end, [span], [(span.start, anchor)])
            continue
        restarts = window(anchor, span.start) != window(paid_time.anchor, span.start)
        if span.is_proration and is_inside and abs(anchor - span.start) > SLACK:
            restarts = False
        if span.start > now + SLACK and (restarts or window(anchor, span.start)[0] > paid_time.through):
            return replace(paid_time, next_begins_at=span.start)
        if restarts:
            paid_time = _restarted(paid_time, anchor, span, credited_back)
        else:
            paid_time.end = max(paid_time.end, span.end)
            paid_time.spans.append(span)
    return paid_time


def _restarted(paid_time: PaidTime, anchor: int, span: PlanSpan, credited_back: list[PlanSpan]) -> PaidTime:
    """Begins a new series with a span that restarts the billing cycle."""
    moment = span.start + SLACK
    unused = [] if span.lacks_credit_lines else [each for each in paid_time.spans if each.end > moment]
    # An earlier credit that left time unused was for a change of plan, not for this restart.
    since = span.start - SLACK if unused else 0
    is_credited = any(since <= each.start <= moment < each.end for each in credited_back)
    is_discounted = is_credited or (span.is_proration and not span.lacks_credit_lines)
    carried_from = (
        paid_time.period_at(span.start) if is_discounted and span.start < paid_time.through else None
    )
    spans, series = [*unused, span], [*paid_time.series, (span.start, anchor)]
    return PaidTime(anchor, span.start, max(each.end for each in spans), spans, series, carried_from)


def _anchor(history: History, span: PlanSpan, paid_time: PaidTime | None) -> int:
    """Returns the anchor from which a span was billed.

    That need not be the subscription's latest, because Stripe can move an anchor without billing anything.
    """
    # The candidates are the anchor of the series so far, and that of the billing period that the span is in.
    cycles = history.cycles_as_billed
    anchors = [paid_time.anchor] if paid_time else []
    if cycles:
        begun = bisect_right(cycles, span.start + SLACK, key=lambda each: each.item.start)
        anchors.append(cycles[max(begun - 1, 0)].terms.anchor)
    if span.is_proration:
        # A proration that begins at an anchor is the payment for having moved the anchor there.
        moved_to = [each for each in (*anchors, *history.anchors) if abs(each - span.start) <= SLACK]
        anchors = moved_to or anchors
    # The right one has a window that begins where the span begins, or failing that where it ends.
    for bound in (span.start, span.end):
        for anchor in anchors:
            if bound + SLACK - window(anchor, bound + SLACK)[0] <= 2 * SLACK:
                return anchor
    # A cycle of days or weeks, or one that no event about the subscription shows.
    return anchors[0] if anchors and (span.is_renewal or span.is_proration) else span.start


def _is_a_difference(history: History, span: PlanSpan, credited_at: list[int]) -> bool:
    """Says whether a span only pays the difference for a change within a billing cycle.

    Such a payment does not pay for the cycle itself, so it opens no window.
    """
    is_offset = bisect_left(credited_at, span.start - SLACK) < bisect_right(credited_at, span.start + SLACK)
    return span.is_proration and any(
        max(each.seen_at, each.item.start) < span.start - SLACK < each.item.end - SLACK
        and span.end <= max(window(each.terms.anchor, span.start)[1], each.item.end if is_offset else 0)
        for each in history.cycles
    )
