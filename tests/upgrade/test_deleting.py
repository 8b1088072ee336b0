"""The last release deletes an organization on this schema, before anything has opened its books."""

from datetime import UTC, datetime, timedelta

from chaos.processes import run_script
from tests.reports.months import figures
from tests.upgrade import deleting
from tests.upgrade.test_upgrade import old as old
from tests.upgrade.test_upgrade import pytestmark as pytestmark
from tests.upgrade.test_upgrade import release as release


async def test_its_credits_are_revoked_and_its_usage_stays_in_the_reports(old, meter, books):
    books.sql("UPDATE stepmeter.grants SET expires_at = NULL")  # 40 credits are left of them.
    await meter.migrate()
    [began] = books.sql("SELECT to_char(open_month, 'YYYY-MM') AS month FROM stepmeter.books")
    later = datetime.now(UTC) + timedelta(days=40)
    books.set_clock(later)

    async def usage():
        return (await meter.usage.margins(days=60)).totals, await meter.usage.provider_usage(began["month"])

    before = await usage()

    await run_script(old, f"{deleting.__name__}:delete_acme")

    assert await usage() == before and before[0].credits >= 1010
    assert figures(await meter.usage.statement(began["month"])) == (40, 0, 0, 0, 0, 40)
    assert figures(await meter.usage.statement(f"{later:%Y-%m}")) == (40, 0, 0, 0, 40, 0)
    assert (await meter.organizations.get("acme"), await meter.audit()) == (None, [])
