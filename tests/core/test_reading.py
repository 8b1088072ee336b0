from datetime import UTC, date, datetime

import pytest

from stepmeter import InvalidRequest
from stepmeter.core import reading


@pytest.mark.parametrize(
    "text",
    [
        "100000",
        " 100,000\n",
        "100_000",
        "100 000",
        "100\u202f000",
        "100'000",
        "1,00,000",
        "+100,000.00 credits",
    ],
)
def test_an_amount_is_read_however_it_is_grouped(text):
    assert reading.amount(text) == 100_000


@pytest.mark.parametrize(
    "text", ["", "1.000", "1,5", "0,500", "10,00", "1.5", "1e3", "$5", "9" * 5000, "nan"]
)
def test_an_amount_that_could_mean_two_things_or_nothing_is_refused(text):
    with pytest.raises(InvalidRequest, match='like 5000 or 5,000, or "unlimited"'):
        reading.limit(text)


def test_a_limit_can_be_unlimited():
    assert [reading.limit(text) for text in (" Unlimited", "-1", "0")] == [-1, -1, 0]


@pytest.mark.parametrize(
    "text",
    [
        "2027-01-23 05:42 UTC",
        "2027-01-23T05:42:00Z",
        "2027-01-23t05:42:00.000z",
        "2027-01-23 5:42",
        "2027-01-23 06:42 +0100",
        "2027-01-23 00:42 UTC-05:00",
        "23 Jan 2027, 05:42 UTC",
        "20270123T054200Z",
    ],
)
def test_a_time_is_read_as_it_is_printed_anywhere(text):
    assert reading.moment(text) == datetime(2027, 1, 23, 5, 42, tzinfo=UTC)


@pytest.mark.parametrize(
    "text", ["2027-01-23 ", "2027-1-23", "2027/01/23", "23 jan 2027", "January 23, 2027"]
)
def test_a_day_stays_a_day_or_stands_for_its_start(text):
    assert reading.day_or_moment(text) == date(2027, 1, 23)
    assert reading.moment(text) == datetime(2027, 1, 23, tzinfo=UTC)


@pytest.mark.parametrize(
    "text", ["", "01/02/2027", "27-01-02", "2027-02-30", "2027-01-23 05:42 CST", "2027-01-23 5:42 pm", "soon"]
)
def test_a_date_is_never_guessed(text):
    with pytest.raises(InvalidRequest, match="write a date as 2027-01-31"):
        reading.moment(text)
