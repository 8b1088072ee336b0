"""Reads a spreadsheet's cells: ids, and numbers and dates as different countries write them."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta

from stepmeter.core import checks, reading
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.text import quoted
from stepmeter.reports.csv_lines import FORMULA

_ROUNDED = re.compile(r"\d(?:[.,]\d+)?E\+\d\d")  # What a spreadsheet makes of a long number.
_WITH_EXPONENT = re.compile(r"(-?\d)(?:[.,](\d{1,30}))?[Ee]\+?(\d{1,3})")
_ONE_MARK = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_WITH_DECIMAL_COMMA = re.compile(r"(\d+|[1-9]\d{0,2}(?:[.\s]\d{3})+),00?|([1-9]\d{0,2}(?:\.\d{3}){2,})")
_WITH_DECIMAL_POINT = re.compile(r"[\d,]+\.00?|[1-9]\d{0,2}(?:,\d{3}){2,}")
_YEAR_LAST = re.compile(r"(\d\d?)([./-]) ?(\d\d?)\2 ?(\d{4}|\d\d)\b")
_YEAR_FIRST = re.compile(r"(\d{4})[./-] ?(\d\d?)[./-] ?(\d\d?)")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_MONTH = r"(?P<month>jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_DAY, _YEAR, _GAP = r"(?P<day>\d\d?)(?:st|nd|rd|th)?", r"(?P<year>\d{4}|\d\d)\b", r"[ .,/-]{1,3}"
_WITH_MONTH_NAME = [re.compile(_GAP.join(parts)) for parts in ((_DAY, _MONTH, _YEAR), (_MONTH, _DAY, _YEAR))]
_TIME = re.compile(
    r"(?:,? (?:at )?|t)(?P<hour>\d\d?)[:.](?P<minute>\d\d)(?P<second>:[\d.,]+)? ?(?P<half>[ap]m)?"
    r" ?(?:z|utc|gmt)? ?(?:(?P<sign>[+-])(?P<hours>\d\d?):?(?P<minutes>\d\d)?(?: utc)?"
    r"|(?P<zone>[a-z_/]{3,}))?"
)


def marked(text: str) -> str:
    """Puts ' before a text that a spreadsheet would run, or that `text_of` would not read back as it is."""
    return f"'{text}" if _needs_mark(text) else text


def text_of(cell: str) -> str:
    """The reverse of `marked`. Spaces around any other text are dropped."""
    if cell.startswith("'") and _needs_mark(cell[1:]):
        return cell[1:]
    if _ROUNDED.fullmatch(cell.strip()):
        raise InvalidRequest(
            f"{quoted(cell)} is a long number that a spreadsheet has rounded. Format the column as text, "
            "and fill it again."
        )
    return cell.strip()


def yes_or_no(cell: str) -> bool:
    if (word := cell.strip().lower()) not in ("yes", "no"):
        raise InvalidRequest(f'{quoted(cell)} must be "yes" or "no".')
    return word == "yes"


def _needs_mark(text: str) -> bool:
    text = text.lstrip("'")
    return bool(FORMULA.match(text) or _ROUNDED.fullmatch(text)) or text != text.strip()


class Notation:
    """How one file writes numbers and dates. Its clear cells settle those that could be read in two ways."""

    def __init__(self, separator: str, numbers: Iterable[str], dates: Iterable[str]) -> None:
        self._thousands = set[str]()
        for number in map(str.strip, numbers):
            if _WITH_DECIMAL_COMMA.fullmatch(number):
                self._thousands.add(".")
            elif _WITH_DECIMAL_POINT.fullmatch(number):
                self._thousands.add(",")
        # Spreadsheets separate cells with semicolons where the comma is the decimal mark.
        if not self._thousands and separator != ";":
            self._thousands.add(",")
        found = [each for date in dates if (each := _YEAR_LAST.match(_plain_date(date)))]
        self._has_day_first = any(int(each[1]) > 12 for each in found)
        self._has_month_first = any(int(each[3]) > 12 for each in found)

    def number(self, cell: str, least: int = 0) -> int:
        text = re.sub(r"(?<=\d[.,])0{4,}$", "0", cell.strip())  # A database may write 1200.0000.
        if found := _ONE_MARK.fullmatch(text):
            whole = text.replace(found[1], "")
            if self._thousands != {found[1]}:
                raise InvalidRequest(
                    f"{quoted(text)} is ambiguous, since the {quoted(found[1])} may mark thousands or "
                    f"decimals. Write the number without it, as {whole}."
                )
            text = whole
        elif found := _WITH_DECIMAL_COMMA.fullmatch(text):
            text = re.sub(r"\D", "", found[1] or found[2])
        elif found := _WITH_EXPONENT.fullmatch(text):
            decimals, places = found[2] or "", int(found[3])
            if len(decimals) < places:
                raise InvalidRequest(
                    f"{quoted(text)} may have been rounded, since it does not show all its digits. "
                    "Format the column as a plain number, and save the file again."
                )
            text = text if decimals[places:].strip("0") else found[1] + decimals[:places]
        number = reading.limit(text) if least == checks.UNLIMITED else reading.amount(text)
        if not least <= number <= checks.MAX_CREDITS:
            raise InvalidRequest(f"{quoted(cell.strip())} must be from {least} to {checks.MAX_CREDITS:,}.")
        return number

    def moment(self, cell: str) -> datetime:
        """A day stands for its start in UTC."""
        text = self._in_one_form(cell)
        try:
            return checks.moment("It", reading.moment(text.upper()))
        except InvalidRequest:
            raise InvalidRequest(
                f"{quoted(cell.strip())} is not a date. Write one like 2027-01-31 or 2027-01-31 09:00 UTC."
            ) from None

    def cutoff(self, cell: str) -> datetime:
        """The time up to which something was counted. Without seconds, it takes in its whole minute.

        An export's time is just after a purchase, and a spreadsheet that drops the seconds puts it before.
        """
        moment, text = self.moment(cell), self._in_one_form(cell)
        if ":" not in text:
            raise InvalidRequest(
                f"{quoted(cell.strip())} has no time of day. Write one like 2027-01-31 09:00 UTC."
            )
        return moment if re.search(r":\d\d:\d", text) else moment + timedelta(minutes=1)

    def _in_one_form(self, cell: str) -> str:
        text = _plain_date(cell)
        if found := _YEAR_FIRST.match(text):
            text = "-".join(found.groups()) + _time(text[found.end() :])
        elif found := next(filter(None, (form.match(text) for form in _WITH_MONTH_NAME)), None):
            text = f"{found['day']} {found['month']} {_year(found['year'])}{_time(text[found.end() :])}"
        elif found := _YEAR_LAST.match(text):
            day, month = int(found[1]), int(found[3])
            if not self._is_day_first(cell.strip(), day, month, found[2]):
                day, month = month, day
            text = f"{_year(found[4])}-{month:02}-{day:02}{_time(text[found.end() :])}"
        return text

    def _is_day_first(self, text: str, first: int, second: int, mark: str) -> bool:
        if max(first, second) > 12 or first == second:
            return first >= second
        if self._has_day_first != self._has_month_first:
            return self._has_day_first
        if mark == "." and not self._has_month_first:
            return True
        raise InvalidRequest(
            f"{quoted(text)} is ambiguous, since the day or the month may come first. Write the year first, "
            "as in 2027-01-31."
        )


def _plain_date(cell: str) -> str:
    return _WEEKDAY.sub("", " ".join(cell.lower().split()))


def _time(text: str) -> str:
    """Rewrites what follows a day, such as " at 2:30 pm utc+1", as " 14:30+01:00". Other text stays."""
    if not (found := _TIME.fullmatch(text)):
        return text
    if found["zone"]:
        raise InvalidRequest(
            f"The time zone {quoted(found['zone'].upper())} is not read, since such names can mean several. "
            "Write its offset, as in 2027-01-31 09:00 +01:00."
        )
    hour = int(found["hour"])
    if found["half"] and hour <= 12:
        hour = hour % 12 + (12 if found["half"] == "pm" else 0)
    offset = f"{found['sign']}{found['hours']:0>2}:{found['minutes'] or '00'}" if found["sign"] else ""
    return f" {hour:02}:{found['minute']}{found['second'] or ''}{offset}"


def _year(digits: str) -> str:
    return digits if len(digits) == 4 else f"20{digits}"
