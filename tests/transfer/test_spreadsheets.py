"""Files as people and spreadsheets write them. These tests need no database."""

import pytest

from stepmeter import InvalidRequest, Settings
from stepmeter.transfer import import_file
from tests.billing.account import day
from tests.transfer.files import HEADER, PLANS, TODAY

SETTINGS = Settings.load(env={}, plans=PLANS)


def read(text, encoding="utf-8"):
    return import_file.read_rows(SETTINGS, text.encode(encoding), TODAY)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        f"{HEADER},name\nc7,pro,2026-12-28,1200,50,Müller",
        "Kunden, Stand 10.01.\r\n;;\r\nID;Plan;Period start;Used;Extra credits;Name\r\n;;;;\r\n\r\n"
        "c7; Pro ;28.12.2026;1200;50;Müller\r\n",
        "sep=;\nid;plan;periodStart;used;extra-credits;name;\nc7;PRO;28.12.26;1.200,00;50,0;Müller;",
        "name\tused\tplan\tid\tperiod_start\textra_credits\rMüller\t1\xa0200\tpro\t c7 \t12/28/2026\t50\r",
        f'{HEADER},name,E-mail\n"c7", "pro", "28/12/2026 00:00", "1,200", 50.00, Müller',
        f"{HEADER},name\nc7,pro,2026-12-28,1.200E+03,5.000E+01,Müller",
        "id;plan;period_start;used;extra_credits;name\nc7;pro;28.12.2026;1,200e3;5,0E+1;Müller",
        f"{HEADER},name\nc7,pro,28-Dec-26,1'200,50,Müller",
        f"{HEADER},name\nc7,pro,2026-12-28T01:00+01:00,1200,50,Müller",
    ],
)
def test_every_spelling_gives_the_same_row(text, encoding):
    [row] = read(text, encoding)
    assert (row.id, row.plan, row.name, row.used, row.extra_credits) == ("c7", "pro", "Müller", 1200, 50)
    assert row.period_start == day(12, 28, year=2026)


@pytest.mark.parametrize(
    "written",
    [
        "12/28/2026 2:30 PM",
        "Dec 28 2026 14:30",
        "Monday, December 28th, 2026 at 2:30:00 pm",
        "Mon, 28 Dec 2026 14:30:00 GMT",
        "28-December-26 9:30 AM UTC-5",
        "28.12.2026 14.30",
        "2026.12.28 20:00 +0530",
        "2026-12-29 12:30 am +10",
        "2026-12-28 14:30:00 +0000 UTC",
    ],
)
def test_every_spelling_of_a_time_gives_the_same_moment(written):
    [row] = read(f'id,plan,period_start\nc7,pro,"{written}"')
    assert row.period_start == day(12, 28, 14, 2026).replace(minute=30)


def test_totals_and_repeated_headers_are_no_organizations(caplog):
    rows = read("id,plan,used\na,pro,1.0000\nSubtotal:,,1\nid,plan,used\ntotal,pro,2\n,,Grand total 3")
    assert [(row.id, row.used) for row in rows] == [("a", 1), ("total", 2)]
    assert 'Line 3, "Subtotal:", has no plan' in caplog.text


def test_the_clear_cells_of_a_file_settle_the_others():
    first, _ = read("id;plan;period_start;used\na;pro;01/02/2027;1.200\nb;pro;12/28/2026;1.000.000")
    assert (first.period_start, first.used) == (day(1, 2), 1200)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("a,pro,01/02/2026,1,0", '`period_start`: "01/02/2026" is ambiguous'),
        ("a,pro,,1.200,0", '`used`: "1.200" is ambiguous'),
        ("a,pro,,12.5,0", '`used`: "12.5" is not a whole number'),
        ("a,pro,,1.20E+03,0", '`used`: "1.20E+03" may have been rounded'),
        ("a,pro,,1.25E+01,0", '`used`: "1.25E+01" is not a whole number'),
        ("a,pro,,1,-5", '`extra_credits`: "-5" must be from 0'),
        ("a,pro,31.02.2026,1,0", '"31.02.2026" is not a date'),
        ("a,pro,2026-12-28 14:30 CST,1,0", 'The time zone "CST" is not read'),
        ("a,pro,Dec 2026,1,0", '"Dec 2026" is not a date'),
        ("a,pro,01/02/2026 2:30 PM,1,0", "is ambiguous"),
        ("a,,,1,0", "`plan` is empty"),
        ("1E+11,pro,,1,0", "a spreadsheet has rounded"),
        ("a,pro,46384,1,0", '"46384" is not a date'),
        ("a,pro,2027-02-01,1,0", "is in the future"),
        ("a,gold,,1,0", 'Unknown plan "gold"'),
        ("a,custom,,1,0", "needs a `credit_limit`"),
        (",pro,,1,0", "`id` is empty"),
        ("1.23457E+11,pro,,1,0", "a spreadsheet has rounded"),
        ("a,pro,,1,200,0", "more cells than the header"),
        (" ok ,pro,,1,0", 'The id "ok" is on line 3 too'),
        ('a,"pro,,1,0', "is not valid CSV"),
    ],
)
def test_a_bad_row_is_named_by_its_line(row, message):
    with pytest.raises(InvalidRequest) as raised:
        read(f'Customers\n{HEADER}\nok,"pro\n",,1,0\n\n{row}\n')
    assert raised.value.message.splitlines()[-1].startswith("Line 6")
    assert message in raised.value.message


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no header with the columns id and plan"),
        ("id,plan,used,Used", "the column `used` twice"),
        ("id,plan,Credits used", "Rename it to `used`"),
        ("id,plan,Usage", "Rename it to `used`"),
        ("id,plan,overdue\na,pro,yes", "`overdue` needs a paid plan and a `period_end`"),
        ("id,plan,extra_credit", "Rename it to `extra_credits`"),
        ("id,plan,grants", "needs `extra_credits` too"),
        ("id;plan;used\na;pro;1,200", '"1,200" is ambiguous'),
        ("id,plan,stripe_customer_id\na,pro,cus_1\nb,pro,cus_1", 'Line 3: The Stripe customer "cus_1"'),
        ("id,plan,period_start,period_end\na,pro,2026-12-28,2027-12-28", "must be a month after"),
        ("id,plan,extra_credits,grants\na,pro,5,7", "not a list as an export writes it"),
        ("id,plan\n" + "a,gold\n" * 30, "30 bad rows. These are the first 20."),
        ("PK\x03\x04", "Save its sheet as CSV"),
    ],
)
def test_a_bad_file_gets_a_message_that_names_the_cause(text, message):
    with pytest.raises(InvalidRequest) as raised:
        read(text)
    assert message in raised.value.message


@pytest.mark.parametrize(("limit", "most"), [("MAX_ROWS", 2), ("MAX_BYTES", 19)])
def test_a_file_past_a_limit_is_refused(monkeypatch, limit, most):
    monkeypatch.setattr(import_file, limit, most)
    assert len(read("id,plan\na,pro\nb,pro")) == 2
    with pytest.raises(InvalidRequest, match="Split it"):
        read("id,plan\na,pro\nb,pro\nc,pro")
