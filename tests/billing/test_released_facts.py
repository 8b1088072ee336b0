"""What release 0.1 stored is read as it is, and the upgrade refills and cuts nobody's present period.

`released_facts.json` is that release's database after it was told some stories. To make it anew, run this
file with STEPMETER_RELEASE set to a checkout of the release.
"""

import json
import os
import subprocess
import sys
from datetime import datetime, timedelta
from pathlib import Path

import pytest
from alembic import command
from alembic.config import Config
from sqlalchemy import create_engine

import stepmeter.migrations
from tests.billing.account import Account, day
from tests.billing.story import Expect, Spend, Story, seconds
from tests.billing.test_bought_time import STORIES

STORED = Path(__file__).with_name("released_facts.json")
UPGRADED_AT = day(2, 12, 6)
# Each organization's story, by words in its name. On most, the rules of the two releases disagree.
TOLD = {
    "moved": "a_scheduled_cancellation",
    "yearly": "a_paid_year_goes_on",
    "toggled": "restarts_that_credit",
    "declined": "billed_with_a_failed_renewal",
    "unmapped": "add_ons_and_unmapped",
    "invoiced": "is_trusted_until",
    "failed": "a_trial_whose_first_payment_fails",
    "trial": "an_extended_trial",
    "clock": "under_a_test_clock",
    "card": "saves_a_card",
    "pack": "a_won_appeal",
}
TABLES = "organizations periods usage_rows grants stripe_subjects stripe_events stripe_entitlements"
STATUS = ("plan", "limit", "used", "remaining", "extra_remaining")
IN_RELEASE = """
import asyncio, json, os, sys
import psycopg
from stepmeter import Settings, Stepmeter
from tests.billing.account import Account, PACKS, PLANS
from tests.books import Books
async def main(names, steps):
    connection = psycopg.connect(os.environ["STEPMETER_DATABASE_URL"], autocommit=True)
    connection.row_factory = psycopg.rows.dict_row
    books = Books(connection)
    async with Stepmeter(Settings.load(env=os.environ, plans=PLANS, packs=PACKS)) as meter:
        await meter.migrate()
        books.set_clock("2027-01-01T00:00:00Z")
        for name in names:
            await meter.organizations.create(name, stripe_customer_id=f"cus_{name}")
        for name, at, step in steps:
            books.set_clock(at)
            account = Account(meter, books, name)
            await (account.spend(step) if isinstance(step, int) else account.receive(step))
        print(json.dumps({name: vars(await meter.quota(name).status()) for name in names}, default=str))
asyncio.run(main(*json.load(sys.stdin)))
"""


def time_of(step):
    return datetime.fromtimestamp(step["created"], UPGRADED_AT.tzinfo) if isinstance(step, dict) else step.at


@pytest.fixture
def stories():
    """As far as they had gone at the upgrade."""
    told = []
    for name, words in TOLD.items():
        [tell] = [each for each in STORIES if words in each.__name__]
        tell(story := Story(name))
        story.steps = [s for s in story.steps if time_of(s) < UPGRADED_AT and not isinstance(s, Expect)]
        story.spend(UPGRADED_AT, 7)
        told.append(story)
    return told


def store_anew(release, stories, books, env):
    books.sql("DROP SCHEMA stepmeter CASCADE")
    steps = [
        (story.name, time_of(step).isoformat(), step.credits if isinstance(step, Spend) else step)
        for story in stories
        for step in story.steps
    ]
    given, env = json.dumps([[story.name for story in stories], steps]), env | {"PYTHONPATH": release}
    output = subprocess.check_output(
        [sys.executable, "-B", "-c", IN_RELEASE], input=given, cwd=release, env=env, text=True
    )
    stored = {"status": {name: [each[k] for k in STATUS] for name, each in json.loads(output).items()}}
    for table in TABLES.split():
        stored[table] = books.sql(f"SELECT json_agg(t) AS rows FROM stepmeter.{table} t")[0]["rows"]
    lines = (f"{json.dumps(k)}:{json.dumps(v, separators=',:')}" for k, v in stored.items())
    STORED.write_text("{" + ",\n".join(lines) + "}\n")


@pytest.fixture
def before(stories, books, stepmeter_env):
    """Puts the release's schema and data in place, and returns each organization's status by that release."""
    if release := os.environ.get("STEPMETER_RELEASE"):
        store_anew(release, stories, books, stepmeter_env)
    books.sql("DROP SCHEMA stepmeter CASCADE; CREATE SCHEMA stepmeter")
    url = stepmeter_env["STEPMETER_DATABASE_URL"].replace("postgresql:", "postgresql+psycopg:")
    with (engine := create_engine(url)).begin() as connection:
        config = Config(attributes={"connection": connection})
        config.set_main_option("script_location", stepmeter.migrations.__path__[0])
        command.upgrade(config, "0002")
    engine.dispose()
    stored = json.loads(STORED.read_text())
    for table in TABLES.split():
        rows = f"SELECT * FROM json_populate_recordset(NULL::stepmeter.{table}, %s)"
        books.sql(
            f"INSERT INTO stepmeter.{table} OVERRIDING SYSTEM VALUE {rows}", json.dumps(stored[table] or [])
        )
    books.sql("SELECT setval(oid, 10000) FROM pg_class WHERE relkind = 'S'")
    return stored["status"]


@pytest.mark.parametrize("first", ["retry", "event", "reconcile"])
async def test_the_present_period_stays_until_the_next_is_paid(
    before, stories, meter, books, stripe_api, first
):
    await meter.migrate()
    books.set_clock(now := UPGRADED_AT + timedelta(minutes=1))
    stripe_api.now = seconds(now)
    stripe_api.happen(*(event for story in stories for event in story.events))

    async def event():
        """An update that changes nothing of ours."""
        for story in stories:
            for last in [each for each in story.events if each["type"].startswith("customer.")][-1:]:
                again = {"id": f"{last['id']}_again", "type": "customer.subscription.updated"}
                again |= {"created": seconds(now), "data": {"object": last["data"]["object"]}}
                await Account(meter, books).receive(last | again)

    async def statuses():
        found = {name: vars(await meter.quota(name).status()) for name in TOLD}
        return {name: [status[field] for field in STATUS] for name, status in found.items()}

    assert await statuses() == before
    happenings = {"retry": meter.billing.retry, "event": event, "reconcile": meter.billing.reconcile}
    for name in sorted(happenings, key=lambda name: name != first):
        await happenings[name]()
        assert await statuses() == before, name

    books.set_clock(day(4, 2))
    for story in [each for each in stories if each.last]:
        story.last = [each for each in story.events if each["type"].startswith("customer.")][-1]
        story.renew(day(4, 1), plan="growth", anchor=day(4, 1))
        await Account(meter, books).receive(*story.events[-2:])
        assert await Account(meter, books, story.name).standing() == ("growth", 5000, 0, day(4, 1))
    assert await meter.audit() == []
