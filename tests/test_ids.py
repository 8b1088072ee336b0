"""Every public way in takes an int or a UUID as an id, and means its text."""

from uuid import UUID

import httpx2
import pytest
from temporalio import workflow

from stepmeter import UsageRequest, bill_to, invoke, llm_step
from stepmeter.web import create_app, customer_link, operator_link

GPT = "openai:gpt-6-luna"
pytestmark = pytest.mark.parametrize(
    ("organization", "user"), [(0, UUID(int=7)), (UUID(int=42), 0)], ids=["int", "uuid"]
)


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"STEPMETER_API_TOKEN": "t" * 32}


@workflow.defn(sandboxed=False)
class Both:
    @workflow.run
    async def run(self, organization: int | UUID, user: int | UUID) -> None:
        await llm_step("Paid for by the starter", model=GPT)
        # The inner block is for the same organization, so it keeps the user.
        with bill_to(str(organization), user_id=user), bill_to(organization):
            await llm_step("Paid for by the block", model=GPT)


async def test_steps_calls_and_usage_are_charged_to_the_text(serve, meter, books, organization, user):
    runner = await serve(Both)
    with bill_to(organization, user_id=user):
        await runner.run(Both, organization, user)
    for each in (organization, str(organization)):
        await invoke(runner.client, "Hi", model=GPT, organization_id=each, user_id=user, idempotency_key="k")
        request = UsageRequest(organization_id=each, user_id=user, provider="openai", model="earlier")
        await meter.usage.track_usage(request, idempotency_key="k")

    assert {(row["organization_id"], row["user_id"]) for row in books.rows()} == {
        (str(organization), str(user))
    }
    assert (await meter.quota(organization).status()).used == 4
    stats = await meter.usage.stats_by_period(organization)
    assert (stats.organization_id, stats.totals.credits) == (str(organization), 4)
    assert str(user) in "".join([chunk async for chunk in meter.usage.export_csv(organization)])
    await meter.organizations.forget_user(organization, user)
    assert {row["user_id"] for row in books.rows()} == {None}


async def test_accounts_and_links_are_those_of_the_text(meter, organization, user):
    text, organizations = str(organization), meter.organizations
    assert (await organizations.create(organization)).id == text
    assert (await organizations.create(organization, exist_ok=True)).id == text
    await organizations.set_name(organization, "Acme")
    await organizations.set_stripe_customer(organization, "cus_1")
    assert await organizations.get(organization) == await organizations.get(text) is not None
    assert await organizations.list(after=organization) == []

    await meter.quota(organization).grant(5)
    await meter.quota(organization).set_user_budget(3, user_id=user)
    assert [(each.user_id, each.credits) for each in await meter.quota(text).user_budgets()] == [
        (str(user), 3)
    ]
    assert (await meter.quota(text).status()).extra_remaining == 5
    await meter.credentials(organization).set_key("openai", "sk-their-own-key")
    assert len(await meter.credentials(text).list()) == 1
    await meter.models.set_default(organization, "llm", GPT)
    assert await meter.models.defaults(organization) == await meter.models.defaults(text) == {"llm": GPT}

    links = (
        customer_link(meter, organization),
        operator_link(meter, organization_id=organization),
    )
    transport = httpx2.ASGITransport(create_app(meter))
    async with httpx2.AsyncClient(transport=transport, base_url="http://test", follow_redirects=True) as http:
        for link in links:
            page = await http.get(link)
            assert (page.status_code, "Credits left" in page.text) == (200, True)

    await organizations.delete(organization)
    assert await organizations.get(text) is None
