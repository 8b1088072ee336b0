"""Teams: their label, their budgets and their reports."""

import csv

import pytest

from stepmeter import InvalidRequest, QuotaExceeded, bill_to, invoke
from stepmeter.core.wire import who_pays
from stepmeter.records import TeamBudget
from stepmeter.web import create_app
from stepmeter.workflows.payer import current_payer
from tests.books import spend
from tests.integrations.calls import ask
from tests.jobs import GPT, Ask, Job
from tests.limits.calls import answer, free_plan
from tests.runner import until
from tests.web.serving import BEARER, TOKEN, serving


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return {**stepmeter_env, "STEPMETER_API_TOKEN": TOKEN}


async def test_a_team_spends_its_budget_in_each_period_and_a_refund_gives_the_room_back(acme, meter, books):
    await acme.quota.set_team_budget(2)
    await acme.quota.set_team_budget(3, team="sales")

    assert [await acme.call(5, team=team, run=str(team)) for team in ("sales", "legal", None)] == [3, 2, 5]
    assert await acme.quota.team_budgets() == [TeamBudget(None, 2, None), TeamBudget("sales", 3, 3)]
    refusal = await acme.refusal(team="sales")
    assert (refusal.budget, str(refusal)) == (
        "team",
        'Team "sales" of "acme" has used 3 of 3 credits of its budget; they renew on 2027-02-10. '
        "Raise the team budget.",
    )

    await meter.usage.refund("acme", workflow_id="sales", reason="Sorry")
    assert (await acme.call(5, team="sales"), await acme.call(team="legal"), await meter.audit()) == (
        3,
        0,
        [],
    )
    books.set_clock("2027-02-10T12:01Z")
    assert await acme.call(5, team="legal") == 2
    await acme.quota.set_team_budget(None)
    assert await acme.call(5, team="legal") == 5


@free_plan(enforcement="strict")
async def test_a_strict_budget_counts_the_teams_calls_in_flight(acme):
    await acme.quota.set_team_budget(1)
    in_flight = await acme.begin(team="sales")

    assert (await acme.call(team="sales"), await acme.call(team="legal")) == (0, 1)
    await answer(in_flight)


async def test_the_audit_recounts_a_teams_spending(acme, meter, books):
    await acme.call(2, team="sales")
    await spend(meter, 1, team="sales")
    books.sql("UPDATE stepmeter.team_spending SET credits = 4")

    [found] = await meter.audit()
    assert found.problem == 'team "sales" is counted at 4 credits, but the entries and the journal hold 3'


def test_a_team_is_inherited_within_an_organization_and_is_absent_unless_it_is_given():
    with bill_to("acme", user_id="ann", budget=5):
        plain = current_payer()
    with bill_to("acme", team=7), bill_to("acme", user_id="ann"):
        inner = current_payer()
        with bill_to("globex"):
            other = current_payer()

    assert ("team" in plain, who_pays(plain), "team" in other) == (False, ("acme", "ann"), False)
    assert who_pays(inner) == ("acme", "ann", "7")
    with pytest.raises(InvalidRequest, match="`team`"), bill_to("acme", team=["sales"]):
        pass


async def test_steps_and_invoke_carry_their_team_and_a_larger_budget_wakes_them(acme, runner, books):
    await acme.quota.set_team_budget(1, team="sales")
    await invoke(runner.client, "Hello", model=GPT, organization_id="acme", team="sales")
    assert (await runner.fails(QuotaExceeded, Ask, Job(payer={"team": "sales"}))).budget == "team"
    handle = await runner.start(Ask, Job(payer={"team": "sales"}, options={"wait_for_credits": 3600}))
    await until(lambda: books.sql("SELECT FROM stepmeter.waiters"))

    await acme.quota.set_team_budget(2, team="sales")

    await handle.result()
    assert await acme.quota.team_budgets() == [TeamBudget("sales", 2, 2)]


@pytest.mark.stepmeter(meter_sdk_calls=True)
async def test_sdk_calls_carry_their_team(acme, sdk):
    await acme.quota.set_team_budget(1)

    with bill_to("acme", team="sales"):
        await ask(sdk(sync=True))
        with pytest.raises(QuotaExceeded, match='Team "sales"'):
            await ask(sdk())


@pytest.fixture
async def usage(acme, meter):
    """Sales has 2 credits pending and 3 committed, legal has 4, and 1 has no team."""
    await acme.call(2, team="sales")
    for credits, team in ((3, "sales"), (4, "legal"), (1, None)):
        await spend(meter, credits, team=team)


def by_team(groups):
    return sorted((str(group["team"]), int(group["credits"])) for group in groups)


GROUPS = [("None", 1), ("legal", 4), ("sales", 2), ("sales", 3)]


@free_plan(caps=[{"credits": 50, "per": "day", "each": "user"}])
async def test_the_api_serves_teams_and_caps(usage, meter):
    async with serving(create_app(meter)) as api:

        async def get(path):
            return await api.get(f"/api/v1/organizations/acme/{path}", headers=BEARER)

        for team in (None, "sales"):
            body = {"credits": 9, "team": team}
            await api.put("/api/v1/organizations/acme/quota/team-budget", json=body, headers=BEARER)

        assert (await get("quota/team-budgets")).json()["items"] == [
            {"team": None, "credits": 9, "used": None},
            {"team": "sales", "credits": 9, "used": 5},
        ]
        assert by_team((await get("usage?by_team=true")).json()["groups"]) == GROUPS
        assert by_team(csv.DictReader((await get("usage.csv?team=sales")).text.splitlines())) == GROUPS[2:]
        assert (await get("quota?user_id=ann")).json()["caps"][0]["remaining"] == 50


async def test_the_commands_serve_teams(usage, cli):
    await cli.text("quota", "set-team-budget", "acme", "9", "--team", "sales")

    assert "sales 9 5" in await cli.text("quota", "team-budgets", "acme")
    assert by_team((await cli.json("usage", "stats", "acme", "--by-team"))["groups"]) == GROUPS
    exported = await cli.text("usage", "export", "acme", "--team", "legal")
    assert by_team(csv.DictReader(exported.splitlines())) == [("legal", 4)]
