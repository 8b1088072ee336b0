"""One row of an import: what its cells mean, and what makes it a bad row."""

from collections.abc import Callable, Mapping
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, TypeVar

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field, TypeAdapter, ValidationError

from stepmeter.accounts.organizations import plan_allowance
from stepmeter.billing.windows import as_time, months_after
from stepmeter.core import checks
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.records import QuotaType
from stepmeter.settings import Settings
from stepmeter.transfer.cells import Notation, text_of, yes_or_no

T = TypeVar("T")

NO_PLAN = "custom"
"""The plan of an organization that has only a limit of its own."""
MAX_LOTS = 1000

_IN_UTC = AfterValidator(lambda moment: moment.astimezone(UTC))
"""PostgreSQL rejects a time whose offset is 16 hours or more."""
_Moment = Annotated[
    AwareDatetime, AfterValidator(lambda moment: checks.moment("expires_at", moment)), _IN_UTC
]


class Lot(BaseModel):
    """Credits with their expiry, as the column `rolled_over` lists them."""

    model_config = ConfigDict(extra="forbid")
    credits: int = Field(ge=1, le=checks.MAX_CREDITS)
    expires_at: _Moment | None = None


class GrantLot(Lot):
    models: tuple[str, ...] | None = Field(default=None, min_length=1, max_length=checks.MAX_PATTERNS)
    first: bool = False


class RefillLot(Lot):
    refill: str = Field(pattern=r"^(day|week|month)( [^\x00]+)?$", max_length=250)
    """A `Refill.name`, which is short because it is part of a key in the database."""
    expires_at: _Moment


_LOTS: dict[str, TypeAdapter[Any]] = {
    "grants": TypeAdapter(list[GrantLot]),
    "rolled_over": TypeAdapter(list[Lot]),
    "refills_used": TypeAdapter(list[RefillLot]),
}


class ImportRow(BaseModel):
    """A row that has been checked. A figure is None if the file has no column for it."""

    line: int
    id: str
    plan: str
    quota_type: QuotaType
    name: str | None
    stripe_customer_id: str | None
    sets_limit: bool
    """Whether the file has the column `credit_limit`, in which an empty cell means the plan's limit."""
    credit_limit: int | None
    limit_for_seats: int | None
    period_start: Annotated[datetime, _IN_UTC] | None
    period_end: Annotated[datetime, _IN_UTC] | None
    overdue: bool | None
    """Whether the period's renewal is unpaid, so that no other period opens."""
    anchor: datetime | None = None
    last_day: datetime | None = None
    """A day before the period's end. Stripe's period holds this moment too, whatever hour it renews at."""
    used: int | None
    extra_credits: int | None
    """Those that are in none of `grants`."""
    grants: list[GrantLot] | None
    rolled_over: list[Lot] | None
    refills_used: list[RefillLot] | None
    lowest_limit: int | None
    """The period rolls over from this limit, unless the present one is lower."""
    overage_used: int | None
    overage_limit: int | None
    packs_counted_until: Annotated[datetime, _IN_UTC] | None
    """A pack that was paid for at this moment or later is not in `extra_credits`."""
    remaining: int | None = Field(exclude=True)
    """What the file expects to be left. It is only compared with the result."""


class RowReader:
    """Reads the cells of one row, by their columns' names."""

    def __init__(self, settings: Settings, notation: Notation, cells: Mapping[str, str]) -> None:
        self._settings, self._notation, self._cells = settings, notation, cells

    def read(self, line: int, now: datetime) -> ImportRow:
        id = self._cell("id", lambda cell: checks.identifier("It", text_of(cell)))
        if id is None:
            raise InvalidRequest("`id` is empty.")
        limit = self._limit("credit_limit")
        plan, kind = self._plan(limit, now)
        name = self._cell("name", lambda cell: checks.identifier("It", " ".join(text_of(cell).split())))
        row = ImportRow(
            line=line,
            id=id,
            plan=plan,
            quota_type=kind,
            name=name,
            stripe_customer_id=self._cell(
                "stripe_customer_id", lambda cell: checks.stripe_customer(text_of(cell))
            ),
            sets_limit="credit_limit" in self._cells,
            credit_limit=limit,
            limit_for_seats=self._limit_for_seats(plan),
            period_start=self._cell("period_start", self._notation.moment),
            period_end=self._cell("period_end", self._notation.moment),
            overdue=bool(self._cell("overdue", yes_or_no)) if "overdue" in self._cells else None,
            used=self._figure("used"),
            extra_credits=self._figure("extra_credits"),
            lowest_limit=self._cell("lowest_limit", self._notation.number),
            overage_used=self._figure("overage_used"),
            overage_limit=self._cell("overage_limit", self._notation.number),
            packs_counted_until=self._cell("packs_counted_until", lambda cell: self._cutoff(cell, now)),
            remaining=self._limit("remaining"),
            **{column: self._lots(column) for column in _LOTS},
        )
        _place_in_time(row, now)
        self._split_extra_credits(row)
        return row

    def _cell(self, column: str, read: Callable[[str], T]) -> T | None:
        """Returns None for a cell that is empty. An error names the column."""
        cell = self._cells.get(column, "")
        try:
            return read(cell) if cell.strip() else None
        except InvalidRequest as error:
            raise InvalidRequest(f"`{column}`: {error.message}") from None

    def _limit(self, column: str) -> int | None:
        return self._cell(column, lambda cell: self._notation.number(cell, checks.UNLIMITED))

    def _figure(self, column: str) -> int | None:
        return (self._cell(column, self._notation.number) or 0) if column in self._cells else None

    def _cutoff(self, cell: str, now: datetime) -> datetime:
        moment = self._notation.cutoff(cell)
        # The present minute ends in the future, and Stripe's clock may be a little ahead.
        if moment > now + timedelta(minutes=2):
            raise InvalidRequest(
                f"{quoted(cell.strip())} is in the future. Give the time of the export, in UTC or with its "
                "offset."
            )
        return moment

    def _plan(self, limit: int | None, now: datetime) -> tuple[str, QuotaType]:
        name = text_of(self._cells["plan"]).lower()
        if not name:
            raise InvalidRequest("`plan` is empty. Fill it, or remove the row if it is a total or a remark.")
        if name == NO_PLAN and name not in self._settings.plans:
            if limit is None:
                raise InvalidRequest(f"The plan {quoted(NO_PLAN)} needs a `credit_limit`.")
            return name, "paid"
        allowance = plan_allowance(self._settings, text_of(self._cells["plan"]), now)
        return allowance.plan, allowance.quota_type

    def _limit_for_seats(self, name: str) -> int | None:
        seats, plan = self._cell("seats", self._notation.number), self._settings.plans.get(name)
        if seats in (None, 1) or not (plan and plan.per_seat) or plan.credits == checks.UNLIMITED:
            return None
        return min(plan.credits * (seats or 0), checks.MAX_CREDITS)

    def _lots(self, column: str) -> Any:
        def read(cell: str) -> Any:
            try:
                lots = _LOTS[column].validate_json(cell)
            except ValidationError as error:
                problem = error.errors()[0]
                where = "".join(f"{part}: " for part in problem["loc"][1:])
                raise InvalidRequest(
                    f"{quoted(cell)} is not a list as an export writes it ({where}{problem['msg']})."
                ) from None
            if len(lots) > MAX_LOTS:
                raise InvalidRequest(f"It lists more than {MAX_LOTS:,} items.")
            return lots

        return (self._cell(column, read) or []) if column in self._cells else None

    def _split_extra_credits(self, row: ImportRow) -> None:
        """Takes the grants that are listed out of `extra_credits`."""
        if row.grants is None or row.extra_credits is None:
            return
        for grant in row.grants:
            # A grant outlives its provider's place in the settings, so only the spelling is checked.
            grant.models = grant.models and tuple(dict.fromkeys(map(checks.model_pattern, grant.models)))
        listed = sum(grant.credits for grant in row.grants if grant.models is None)
        if listed > row.extra_credits:
            raise InvalidRequest(
                f"`extra_credits` is {row.extra_credits:,}, but it must include the {listed:,} that `grants` "
                "lists for all models."
            )
        row.extra_credits -= listed


def _place_in_time(row: ImportRow, now: datetime) -> None:
    """Checks a row's period, and works out from which moment its months are counted."""
    start, end = row.period_start, row.period_end
    if row.overdue and (row.quota_type != "paid" or end is None):
        raise InvalidRequest("`overdue` needs a paid plan and a `period_end`.")
    if start is None:
        if end is not None:
            raise InvalidRequest("`period_end` needs a `period_start`.")
        return
    if start > now:
        raise InvalidRequest(
            f"`period_start`: {start:%Y-%m-%d %H:%M} UTC is in the future. Give the start of "
            "the period that `used` belongs to."
        )
    if end is not None and end <= start:
        raise InvalidRequest("`period_end` must be after `period_start`.")
    row.anchor = start
    if row.quota_type == "trial":
        return
    due = _add_months(start, 1)
    if end is not None and end != due:
        # A period from 28 February to 31 March belongs to months that are counted from the 31st.
        if _add_months(end, -1) != start:
            raise InvalidRequest(
                f"`period_end` must be a month after `period_start`, which is {due:%Y-%m-%d %H:%M} UTC. "
                "Credits renew monthly, also on a yearly subscription. You can leave the column out."
            )
        row.anchor = due = end
    row.last_day = due - timedelta(days=1)


def _add_months(moment: datetime, months: int) -> datetime:
    return as_time(months_after(int(moment.timestamp()), months)).replace(microsecond=moment.microsecond)
