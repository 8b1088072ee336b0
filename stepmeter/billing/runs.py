"""Lays monthly windows over bought time. A run is a stretch of it whose windows count from one anchor."""

from dataclasses import dataclass, replace

from stepmeter.billing.history import History
from stepmeter.billing.spans import SLACK, Span
from stepmeter.billing.windows import window


@dataclass(frozen=True)
class Run:
    anchor: int
    opens_at: int
    end: int
    spans: tuple[Span, ...]
    carried_from: int | None = None
    """The period whose usage its first window goes on with."""
    followed_at: int | None = None
    """When time that has been bought in advance starts another run."""

    @property
    def through(self) -> int:
        """The end of its last window. Bought time opens each window that it reaches into."""
        return window(self.anchor, max(self.opens_at, self.end - 1))[1]

    def period_at(self, moment: int) -> int:
        start = window(self.anchor, moment)[0]
        return self.carried_from if self.carried_from and start <= self.opens_at else start


def run_at(history: History, spans: list[Span], credits: list[Span], now: int) -> Run | None:
    """The latest run that has begun. `spans` are in the order of their starts, and cut by `credits`."""
    run = None
    for span in spans:
        is_inside = run is not None and span.start < run.through
        if not is_inside and _is_a_difference(history, span, credits):
            continue
        anchor = _anchor(history, span, run)
        if run is None:
            run = Run(anchor, span.start, span.end, (span,))
            continue
        restarts = window(anchor, span.start) != window(run.anchor, span.start)
        if span.is_proration and is_inside and abs(anchor - span.start) > SLACK:
            restarts = False
        if span.start > now + SLACK and (restarts or window(anchor, span.start)[0] > run.through):
            return replace(run, followed_at=span.start)
        if restarts:
            run = _restarted(run, anchor, span, credits)
        else:
            run = replace(run, end=max(run.end, span.end), spans=(*run.spans, span))
    return run


def _restarted(run: Run, anchor: int, span: Span, credits: list[Span]) -> Run:
    moment = span.start + SLACK
    unused = () if span.hides_credits else tuple(each for each in run.spans if each.end > moment)
    # An earlier credit that left time unused was for a change of plan, not for this restart.
    since = span.start - SLACK if unused else 0
    is_credited = any(since <= each.start <= moment < each.end for each in credits)
    is_discounted = is_credited or (span.is_proration and not span.hides_credits)
    carried_from = run.period_at(span.start) if is_discounted and span.start < run.through else None
    spans = (*unused, span)
    return Run(anchor, span.start, max(each.end for each in spans), spans, carried_from)


def _anchor(history: History, span: Span, run: Run | None) -> int:
    """The anchor by which a span was billed. Within a cycle, Stripe moves anchors without billing by them."""
    begun = [each for each in history.first_sights if each.item.start <= span.start + SLACK]
    anchors = [each.terms.anchor for each in begun[-1:] or history.first_sights[:1]]
    anchors = [run.anchor, *anchors] if run else anchors
    if span.is_proration:
        moved = (each.terms.anchor for each in history.cycles)
        anchors = [each for each in (*anchors, *moved) if abs(each - span.start) <= SLACK] or anchors
    for bound in (span.start, span.end):
        for anchor in anchors:
            if bound + SLACK - window(anchor, bound + SLACK)[0] <= 2 * SLACK:
                return anchor
    # A cycle of days or weeks, or one that no event about the subscription shows.
    return anchors[0] if anchors and (span.is_renewal or span.is_proration) else span.start


def _is_a_difference(history: History, span: Span, credits: list[Span]) -> bool:
    """Paying the difference for a change within a cycle does not pay for the cycle."""
    is_offset = any(abs(each.start - span.start) <= SLACK for each in credits)
    return span.is_proration and any(
        max(each.seen_at, each.item.start) < span.start - SLACK < each.item.end - SLACK
        and span.end <= max(window(each.terms.anchor, span.start)[1], each.item.end if is_offset else 0)
        for each in history.cycles
    )
