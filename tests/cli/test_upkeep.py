"""`migrate`, `sweep` and `audit`."""

import json
import uuid

from temporalio import workflow

from stepmeter import UsageRequest, bill_to, llm_step
from tests.runner import until


@workflow.defn(sandboxed=False)
class AsksThenWaits:
    @workflow.run
    async def run(self) -> None:
        with bill_to("acme"):
            await llm_step("Hello", model="openai:gpt-6-luna")
        await workflow.wait_condition(lambda: False)


async def test_migrate_builds_the_schema_once(cli, books):
    books.sql("DROP SCHEMA stepmeter CASCADE")
    assert "Run `stepmeter migrate`" in await cli.error("organizations", "list")
    first = await cli.json("migrate")
    assert first["previous_revision"] is None
    assert await cli.text("migrate") == f"The schema is already at revision {first['revision']}."
    assert await cli.json("organizations", "list") == []


async def test_a_missing_privilege_is_named(cli, books, stepmeter_env, monkeypatch):
    role = f"reader_{uuid.uuid4().hex}"
    books.sql(f"CREATE ROLE {role} LOGIN PASSWORD 'pw'")
    address = stepmeter_env["STEPMETER_DATABASE_URL"].partition("@")[2]
    monkeypatch.setenv("STEPMETER_DATABASE_URL", f"postgres://{role}:pw@{address}")
    assert "permission denied for schema stepmeter" in await cli.error("migrate")
    assert "permission denied" in (await cli.run("doctor", "--only", "schema")).out


async def test_sweep_commits_a_terminated_run(cli, serve, books):
    handle = await (await serve(AsksThenWaits)).start(AsksThenWaits)
    await until(books.journal)
    assert "Committed steps 0" in await cli.text("sweep")
    await handle.terminate()
    assert (await cli.json("sweep"))["committed_steps"] == 1
    assert books.counters() == (1, 0)


async def test_doctor_sees_a_journal_that_no_sweep_empties(cli, configure, serve, books):
    configure("sweep_interval_seconds = 0")
    await (await serve(AsksThenWaits)).start(AsksThenWaits)
    await until(books.journal)
    assert "It has no schedule" in await cli.text("doctor", "--only", "sweep")
    books.sql("UPDATE stepmeter.journal SET recorded_at = recorded_at - interval '1 hour'")
    outcome = await cli.run("doctor", "--only", "sweep")
    assert (outcome.status, "A step has been uncommitted since" in outcome.out) == (1, True)


async def test_audit_names_the_organization_whose_counter_is_wrong(cli, meter, books):
    for name in ("acme", "globex"):
        await meter.usage.track_usage(UsageRequest(organization_id=name, provider="openai", model="m"))
    assert "The books are right" in await cli.text("audit")

    books.sql("UPDATE stepmeter.periods SET used = used + 7 WHERE organization_id = 'globex'")
    outcome = await cli.run("audit")
    assert outcome.status == 1
    [line] = outcome.out.splitlines()
    assert line.startswith('Organization "globex": ')
    assert "counts 8 credits used, but its usage rows hold 1" in line
    as_json = await cli.run("audit", "--json")
    assert (as_json.status, [each["organization_id"] for each in json.loads(as_json.out)]) == (1, ["globex"])
