"""A program written against the first release. The tests run it on each release and on today's code."""

from dataclasses import asdict
from datetime import UTC, datetime, timedelta
from decimal import Decimal

from temporalio import workflow
from temporalio.client import Client

from stepmeter import QuotaExceeded, Usage, UsageRequest, bill_to, llm_step

OWN_KEY = "sk-own-key-4Tn8Rw2Kc6Xz"
SETTINGS = {"sweep_interval_seconds": 0, "plans": {"tiny": {"credits": 3, "enforcement": "strict"}}}


@workflow.defn(sandboxed=False)
class Ask:
    """Returns how many of its steps were answered. If it lingers, they stay uncommitted."""

    @workflow.run
    async def run(self, organization: str, steps: int, lingers: bool) -> int:
        for number in range(steps):
            try:
                with bill_to(organization, user_id="ann"):
                    await llm_step("Hello", model="openai:gpt-6-luna")
            except QuotaExceeded:
                return number
        await workflow.wait_condition(lambda: not lingers)
        return steps


@workflow.defn(sandboxed=False)
class Delegate:
    """Leaves two steps to a child under an unrelated id, and then takes one itself."""

    @workflow.run
    async def run(self, organization: str) -> None:
        with bill_to(organization, user_id="ann"):
            await workflow.execute_child_workflow(
                Ask.run, args=[organization, 2, False], id=str(workflow.uuid4())
            )
            await llm_step("Hello", model="openai:gpt-6-luna")


def application(settings):
    return {"workflows": [Ask, Delegate]}


async def fill(meter):
    await meter.migrate()
    await meter.organizations.create("acme", plan="starter", stripe_customer_id="cus_acme")
    await meter.organizations.create("tiny", plan="tiny")
    await meter.organizations.create("keyed")
    await meter.credentials("keyed").set_key("openai", OWN_KEY)
    quota = meter.quota("acme")
    await quota.grant(50, reason="Goodwill", expires_at=datetime.now(UTC) + timedelta(days=9))
    await quota.revoke((await quota.grant(7)).id)
    await quota.set_user_budget(30, user_id="ann")
    await track(meter)


async def track(meter):
    call = {"provider": "openai", "model": "gpt-6-luna", "usage": Usage(100, 20), "cost": Decimal("0.25")}
    request = UsageRequest(organization_id="acme", user_id="bob", credits=1010, **call)
    await meter.usage.track_usage(request, idempotency_key="imported")


async def replace_the_grant(meter):
    quota = meter.quota("acme")
    await quota.revoke((await quota.grants())[-1].id)
    await quota.grant(20)


async def forget_ann(meter):
    await meter.organizations.forget_user("acme", "ann")
    return await read(meter)


async def read(meter):
    """All that the public interface says of the organizations."""
    found = {"audit": [asdict(each) for each in await meter.audit()]}
    for organization in await meter.organizations.list():
        id, quota = organization.id, meter.quota(organization.id)
        found[id] = {
            "organization": asdict(organization),
            "status": asdict(await quota.status()),
            "grants": [asdict(each) for each in await quota.grants()],
            "history": [asdict(each) for each in await quota.history()],
            "keys": [asdict(each) for each in await meter.credentials(id).list()],
            "usage": asdict(await meter.usage.stats_by_period(id, days=7)),
        }
    return found


async def sweep(meter, address):
    return asdict(await meter.sweep(await Client.connect(address)))
