"""No limit stops an observed call, and each call that it would have stopped is counted once."""

import pytest
from temporalio import workflow

from stepmeter import QuotaExceeded, bill_to, embed_step
from stepmeter.testing import Failure
from tests.books import spend
from tests.integrations.calls import ask
from tests.jobs import CLAUDE, GPT, Ask, Job
from tests.limits.calls import Customer, answer, fail, free_plan
from tests.observing.conftest import incidents, used
from tests.runner import events, until


async def test_five_steps_on_a_plan_of_three_are_answered_and_two_are_counted(runner, meter, books):
    handle = await runner.start(Ask, Job(steps=5, options={"wait_for_credits": 600}))

    assert len(await handle.result()) == len(await events(handle, "activity_task_scheduled")) == 5
    assert (await used(meter), await incidents(meter)) == (5, {"organization_limit": 2})
    assert await incidents(meter, observed=False) == {}
    by_source = books.sql("SELECT source, -credits AS credits FROM stepmeter.entries ORDER BY source")
    assert by_source == [{"source": "allowance", "credits": 3}, {"source": "uncovered", "credits": 2}]
    assert await meter.audit() == []
    assert [run.has_incidents for run in await meter.usage.runs()] == [False]


@pytest.mark.parametrize(
    "cause",
    [
        pytest.param("user_budget", marks=free_plan(user_budget=3)),
        pytest.param("cap", marks=free_plan(caps=[{"credits": 3, "per": "day"}])),
        pytest.param("cap", marks=free_plan(caps=[{"calls": 3, "per": "day"}])),
        pytest.param("cap", marks=free_plan(caps=[{"calls": 3, "per": "1h", "each": "user"}])),
        pytest.param("team_budget", marks=free_plan()),
    ],
)
async def test_budgets_and_caps_are_counted_and_hold_after_the_switch(meter, switched, cause):
    await meter.organizations.create("acme")
    if cause == "team_budget":
        await meter.quota("acme").set_team_budget(3, team="sales")

    assert await Customer(meter).call(5, user="ann", team="sales") == 5

    assert (await incidents(meter), await meter.audit()) == ({cause: 2}, [])
    assert await Customer(switched()).call(1, user="ann", team="sales") == 0


@free_plan(workflow_budget=1)
async def test_a_workflows_budget_stops_nothing(runner, meter):
    await runner.run(Ask, Job(steps=3))

    assert await incidents(meter) == {"workflow_budget": 2}


@workflow.defn(sandboxed=False)
class Embed:
    @workflow.run
    async def run(self) -> None:
        with bill_to("acme", refund_on_failure=True):
            await embed_step(["Hello"], model="openai:text-embedding-3-small")


@free_plan(credits=0)
async def test_an_embedding_goes_ahead_and_its_run_keeps_its_claim_to_a_refund(serve, meter, books):
    await (await serve(Embed)).run(Embed)

    assert await incidents(meter) == {"organization_limit": 1}
    assert books.sql("SELECT is_forfeited FROM stepmeter.refundable_runs") == [{"is_forfeited": False}]


@free_plan(concurrent_calls=1)
async def test_a_call_without_a_place_is_counted_only_where_it_could_not_have_waited(meter, runner, books):
    acme = Customer(meter)
    first, second = await acme.begin(), await acme.begin()
    await runner.run(Ask, Job())
    await answer(first)
    await acme.call()
    await answer(second)

    assert (await used(meter), await incidents(meter), books.holds()) == (4, {"cap": 1}, [])


@free_plan(allowed_models=[CLAUDE])
@pytest.mark.parametrize(
    ("fallbacks", "counted"),
    [([CLAUDE], {}), ([], {"model_not_allowed": 1}), ([GPT + "-2"], {"model_not_allowed": 1})],
)
async def test_a_model_that_the_plan_does_not_allow_still_answers(runner, meter, books, fallbacks, counted):
    await runner.run(Ask, Job(options={"fallbacks": fallbacks}))

    assert ([row["provider"] for row in books.rows()], await incidents(meter)) == (["openai"], counted)


@free_plan(credits=0)
async def test_the_attempts_of_one_call_are_counted_once(runner, meter, stand_in, sdk):
    stand_in.script(Failure(500), Failure(500), "Third time")
    await runner.run(Ask, Job())
    stand_in.script(Failure(500), "Second time")
    with bill_to("acme"):
        assert await ask(sdk()) == "Second time"

    assert (await used(meter), await incidents(meter)) == (2, {"organization_limit": 2})


@free_plan(credits=0)
async def test_blocks_and_holds_go_ahead(meter, http):
    async with meter.spend("acme", "app:export", idempotency_key="block"):
        pass
    holds = "/api/v1/organizations/acme/holds"
    for _ in range(2):
        held = await http.post(holds, json={"model": "app:export", "idempotency_key": "hold"})
    charged = await http.post(f"{holds}/{held.json()['id']}/charge")

    assert (held.status_code, charged.json()["status"]) == (201, "charged")
    assert (await used(meter), await incidents(meter)) == (2, {"organization_limit": 2})


@pytest.mark.stepmeter(create_organizations=False)
async def test_an_unknown_organization_is_created_and_noted(meter):
    assert await Customer(meter).call(2) == 2
    await spend(meter, 1, "globex")

    assert (await used(meter), await incidents(meter)) == (2, {"invalid_request": 1})
    assert (await meter.quota("globex").status()).used == 1


@pytest.mark.stepmeter(providers={"openai": {"platform_models": ["another"]}}, refuse_unmetered_calls=True)
@pytest.mark.filterwarnings("ignore:.*refuse_unmetered_calls")
async def test_neither_the_platforms_list_of_models_nor_a_missing_payer_stops_a_call(runner, meter, sdk):
    await runner.run(Ask, Job())
    await ask(sdk())

    assert (await used(meter), await incidents(meter)) == (1, {"credential": 1})


@pytest.mark.parametrize(
    "spoil", ["DELETE FROM stepmeter.credentials", "UPDATE stepmeter.credentials SET sealed_key = 'lost'"]
)
async def test_a_call_whose_customers_key_is_unusable_keeps_the_key_it_came_with(
    meter, books, sdk, stand_in, spoil
):
    await meter.organizations.create("acme")
    await meter.credentials("acme").set_key("openai", "sk-of-the-customer")
    books.sql(spoil)

    with bill_to("acme"):
        await ask(sdk(api_key="sk-of-the-caller"))

    assert (stand_in.requests[-1].key, await incidents(meter)) == ("sk-of-the-caller", {"credential": 1})


@pytest.mark.parametrize(
    "_",
    [
        pytest.param(
            0,
            marks=pytest.mark.stepmeter(
                plans={"free": {"credits": 3}, "starter": {"credits": 3, "enforcement": "strict"}}
            ),
        ),
        pytest.param(
            1,
            marks=pytest.mark.stepmeter(
                enforcement="strict",
                plans={"free": {"credits": 3, "enforcement": "observe"}, "starter": {"credits": 3}},
            ),
        ),
    ],
)
async def test_a_plans_own_enforcement_wins(meter, _):
    await meter.organizations.create("globex", plan="starter")

    assert (await Customer(meter).call(5), await Customer(meter, "globex").call(5)) == (5, 3)
    assert await incidents(meter) == {"organization_limit": 2}
    assert await incidents(meter, observed=False) == {"organization_limit": 1}


@free_plan(credits=0)
async def test_a_refusal_after_the_switch_is_not_merged_with_an_observed_one(meter, switched):
    await fail(await Customer(meter).begin())
    soft = switched()
    with pytest.raises(QuotaExceeded):
        await Customer(soft).begin()

    assert await incidents(soft, observed=False) == await incidents(meter) == {"organization_limit": 1}


@pytest.mark.parametrize(
    "table",
    [
        pytest.param(
            "waiters", marks=pytest.mark.stepmeter(enforcement="soft", plans={"free": {"credits": 1}})
        ),
        pytest.param(
            "turns",
            marks=pytest.mark.stepmeter(
                enforcement="soft", plans={"free": {"caps": [{"calls": 1, "per": "1h"}]}}
            ),
        ),
    ],
)
async def test_a_step_that_waits_is_woken_once_its_plan_is_observed(runner, meter, books, switched, table):
    handle = await runner.start(Ask, Job(steps=2, options={"wait_for_credits": 600}))
    await until(lambda: books.sql(f"SELECT FROM stepmeter.{table}"))
    rules = switched(enforcement="observe")._store.rules

    if table == "waiters":
        [woken] = books.sql("SELECT stepmeter.wake('default', %s, 0, 10) AS steps", rules)
    else:
        [woken] = books.sql(
            "SELECT stepmeter.look_at_line('acme', 'default', '{}', %s, 30) -> 'activities' AS steps", rules
        )
    await handle.terminate()

    assert len(woken["steps"]) == 1


@pytest.mark.stepmeter(tracking=False, plans={"free": {"credits": 0}})
async def test_it_observes_without_tracking_too(meter, books):
    assert (await Customer(meter).call(2), books.journal()) == (2, [])
    assert await incidents(meter) == {"organization_limit": 2}
