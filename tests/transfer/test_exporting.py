"""An export is a file that the import reads back to the same balances."""

import csv
import io
from dataclasses import replace
from datetime import timedelta

import pytest

from stepmeter.transfer import exporting
from tests.billing.account import Account, changed, day, paid, subscribed
from tests.books import spend
from tests.ledger.runs import Run
from tests.transfer.files import PLANS, left

pytestmark = pytest.mark.stepmeter(plans=PLANS)
ODD_IDS = [
    "=1+1",
    "'=1+1",
    "'plain",
    'a "b", c;d',
    "two\r\nlines",
    " spaced ",
    "-7",
    "007",
    "1.2E+11",
    "1E+11",
    "Total",
    "id",
    "東京",
]


async def exported(meter):
    return "".join([chunk async for chunk in meter.organizations.export_csv()])


async def balances(meter):
    found = {}
    for each in await meter.organizations.list():
        status = await meter.quota(each.id).status()
        sources = [replace(source, grant_id=None) for source in status.balances]
        figures = status.plan, status.limit, status.allowance_used, status.remaining, status.period_end
        found[each.id] = each.name, each.stripe_customer_id, figures, sources
    return found


async def every_kind(meter, books):
    """Makes organizations on 31 December, and ends on 10 March, in a period that began on 28 February."""
    books.set_clock(day(12, 31, 5, 2026))
    for plan in ("pro", "builder", "endless", "trial", "free", "growth"):
        await meter.organizations.create(plan, plan=plan, name=f"+{plan}")
    await spend(meter, 30, "builder")
    await meter.quota("growth").upgrade_to_paid(8000, plan="growth")
    books.set_clock(day(3, 9))
    await spend(meter, 8, "builder")
    books.set_clock(day(3, 10))
    for organization, credits in {"builder": 4, "endless": 9000, "trial": 20, "free": 130}.items():
        await spend(meter, credits, organization)
    await meter.organizations.create("contract")
    await meter.quota("contract").upgrade_to_paid(777)
    for terms in ({"expires_at": day(3, 20)}, {"first": True}, {"models": ["openai:gpt-6-*"]}, {}):
        await meter.quota("pro").grant(100, **terms)
    await Run(meter, organization="pro").call(credits=40)
    await meter.organizations.create("acme", stripe_customer_id="cus_acme")
    await Account(meter, books).receive(subscribed("price_team", quantity=3, anchor=day(3, 1), at=day(3, 1)))
    await spend(meter, 50)


async def test_an_export_gives_the_same_balances_now_and_later_in_an_empty_database(
    meter, books, monkeypatch
):
    monkeypatch.setattr(exporting, "PAGE_ROWS", 3)
    await every_kind(meter, books)
    file, expected = (await exported(meter)).encode(), {}
    for moment in (day(3, 10, 1), day(3, 11), day(3, 21), day(3, 31, 6)):
        books.set_clock(moment)
        expected[moment] = await balances(meter)

    books.start_over(day(3, 10, 1))
    await meter.organizations.import_csv(file)
    for moment, found in expected.items():
        books.set_clock(moment)
        assert await balances(meter) == found
    assert await meter.audit() == []


async def test_an_export_changes_nothing_in_the_database_that_it_came_from(meter, books):
    await every_kind(meter, books)
    before = await balances(meter), books.sql("SELECT count(*) FROM stepmeter.entries")
    imported = await meter.organizations.import_csv((await exported(meter)).encode())
    assert (await balances(meter), books.sql("SELECT count(*) FROM stepmeter.entries")) == before
    assert ({each.note for each in imported}, await meter.audit()) == ({None}, [])


async def test_an_earlier_export_sets_every_source_back(meter, books):
    await every_kind(meter, books)
    file, before = (await exported(meter)).encode(), await balances(meter)
    await spend(meter, 150, "builder")
    await spend(meter, 2150, "pro")
    await meter.organizations.import_csv(file)
    after = await balances(meter)
    assert (after["builder"], after["pro"][2]) == (before["builder"], before["pro"][2])
    assert await meter.audit() == []


async def test_seats_follow_stripe_again_once_its_events_have_come(meter, books, load):
    await load("id,plan,seats,used,stripe_customer_id", "acme,team,3,50,cus_acme")
    assert await left(meter, "acme") == 250
    created = subscribed("price_team", quantity=3)
    await Account(meter, books).receive(created, paid(day(1, 10), "price_team"))
    await Account(meter, books).receive(changed(created, day(1, 11), quantity=5))
    assert await left(meter, "acme") == 450


async def test_a_period_whose_renewal_is_unpaid_stays_closed_until_a_file_says_otherwise(meter, books):
    books.set_clock(day(1, 10))
    await meter.organizations.create("acme", stripe_customer_id="cus_acme")
    await Account(meter, books).receive(subscribed("price_growth"), paid(day(1, 10), "price_growth"))
    await spend(meter, 4000)
    books.set_clock(day(2, 15))
    file, before = await exported(meter), await balances(meter)

    books.start_over(day(2, 15))
    [row] = await meter.organizations.import_csv(file.encode())
    assert (row.remaining, row.note, await balances(meter)) == (1000, None, before)

    [row] = await meter.organizations.import_csv(file.replace('"yes"', "").encode())
    assert (row.remaining, row.period_end, await meter.audit()) == (5000, day(3, 10), [])


async def test_more_grants_than_a_cell_may_list_are_joined_by_their_day(meter, books, monkeypatch):
    monkeypatch.setattr(exporting, "MAX_LOTS", 3)
    books.set_clock(day(1, 10))
    await meter.organizations.create("acme")
    for hours in (1, 2, 3, 30):
        await meter.quota("acme").grant(hours, expires_at=day(1, 20) + timedelta(hours=hours))
    file = await exported(meter)

    books.start_over(day(1, 10, 1))
    await meter.organizations.import_csv(file.encode())
    grants = (await meter.quota("acme").status()).balances[1:]
    assert [(each.remaining, each.expires_at.day) for each in grants] == [(6, 20), (30, 21)]


async def test_grants_that_never_expire_keep_their_order(meter, books):
    books.set_clock(day(1, 10))
    await meter.organizations.create("acme")
    for credits, models in enumerate([None, ["openai:*"], None, ["openai:*"], None], start=1):
        await meter.quota("acme").grant(credits, models=models)
    file, before = (await exported(meter)).encode(), await balances(meter)

    books.start_over(day(1, 10, 1))
    for _ in range(2):
        await meter.organizations.import_csv(file)
        assert await balances(meter) == before


async def test_a_grant_for_a_provider_that_has_left_the_settings_is_read_back(meter, load):
    await load("id,plan,extra_credits,grants", 'c7,pro,0,"[{""credits"": 5, ""models"": [""gone:*""]}]"')
    assert (await meter.quota("c7").status()).balances[-1].models == ("gone:*",)


async def test_any_id_comes_back_as_it_was_and_is_no_formula(meter, books):
    for id in ODD_IDS:
        await meter.organizations.create(id)
    file = await exported(meter)
    assert not [
        cell for row in csv.reader(io.StringIO(file, newline="")) for cell in row if cell[:1] in ("=", "-")
    ]

    books.sql("DELETE FROM stepmeter.organizations")
    await meter.organizations.import_csv(file.encode())
    assert {each.id for each in await meter.organizations.list()} == set(ODD_IDS)


async def test_rolled_credits_outlive_their_plan(meter, books):
    books.set_clock(day(1, 10))
    await meter.organizations.create("acme", plan="starter")
    await spend(meter, 400)
    books.set_clock(day(2, 15))
    await meter.quota("acme").upgrade_to_paid(777)
    assert await left(meter, "acme") == 777 + 600
    file = (await exported(meter)).encode()

    [in_place] = await meter.organizations.import_csv(file)
    books.start_over(day(2, 16))
    [moved] = await meter.organizations.import_csv(file)
    assert (in_place.remaining, moved.remaining, moved.note) == (777 + 600, 777 + 600, None)
