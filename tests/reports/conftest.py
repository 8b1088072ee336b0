import pytest

from tests.reports.months import day


@pytest.fixture
async def acme(meter, books):
    """The quota of "acme", which is created on 10 January 2027, in books that began a day before."""
    books.sql("UPDATE stepmeter.books SET started_at = %s, open_month = '2027-01-01'", day(1, 9))
    books.set_clock(day(1, 10))
    await meter.organizations.create("acme")
    return meter.quota("acme")
