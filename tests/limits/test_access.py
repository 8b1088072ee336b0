"""A plan's `allowed_models`."""

import pytest

from stepmeter import ProviderError, QuotaExceeded
from stepmeter.testing import Failure
from tests.jobs import Ask, Job
from tests.runner import until

SMALL, MEDIUM, LARGE = "openai:small", "openai:medium", "openai:large"

pytestmark = pytest.mark.stepmeter(
    plans={
        "free": {"allowed_models": ["*:small", "activity:paint"]},
        "starter": {"allowed_models": [MEDIUM]},
    },
    models={LARGE: {"credits": 10}},
)


def job(model, *fallbacks, **options):
    options |= {"model": model, "fallbacks": fallbacks}
    return Job(options=options, attempts=1, payer={"refund_on_failure": True})


def forfeits(books):
    return len(books.sql("SELECT FROM stepmeter.refundable_runs WHERE is_forfeited"))


async def test_a_step_skips_to_its_first_allowed_fallback_and_is_refused_without_one(
    runner, meter, stand_in, books
):
    [result] = await runner.run(Ask, job(LARGE, MEDIUM, SMALL))
    assert (result.model, result.credits, books.counters(), forfeits(books)) == ("small", 1, (1, 0), 0)

    refusal = await runner.fails(QuotaExceeded, Ask, job(LARGE, MEDIUM))

    assert (refusal.budget, refusal.renews_at, forfeits(books)) == ("plan", None, 1)
    assert str(refusal) == (
        'The plan "free" of "acme" does not include "openai:large". '
        "Choose another model, upgrade the plan or add an API key."
    )
    assert [request.model for request in stand_in.requests] == ["small"]
    [incident] = await until(lambda: meter.usage.incidents("acme"))
    assert (incident.cause, incident.count) == ("model_not_allowed", 1)


async def test_a_failure_with_no_allowed_fallback_stays_the_providers(runner, stand_in, books):
    stand_in.script(Failure(500))

    assert (await runner.fails(ProviderError, Ask, job(SMALL, LARGE))).status == 500
    assert forfeits(books) == 0


async def test_a_waiting_step_goes_on_with_whichever_model_an_upgrade_allows(runner, meter, books):
    handle = await runner.start(Ask, job(LARGE, MEDIUM, wait_for_credits=3600))
    await until(lambda: books.sql("SELECT FROM stepmeter.waiters"))

    await meter.quota("acme").upgrade_to_paid(plan="starter")

    assert (await handle.result())[0].model == "medium"


async def test_access_applies_to_free_calls_and_to_activities(acme):
    models = (LARGE, SMALL, "activity:paint", "activity:sculpt")

    assert [await acme.call(1, model, credits=0) for model in models] == [0, 1, 1, 0]
