"""An activity that fails in order to get a better answer."""

import pytest

from tests.integrations.calls import RunsActivity, Work, ask
from tests.observing.conftest import used


async def test_under_observation_each_retry_asks_the_provider_again(serving, sdk, stand_in, meter, caplog):
    stand_in.script("{", "{", "{}")

    async def work():
        assert await ask(sdk()) == "{}"

    await (await serving(work)).run(RunsActivity, Work())

    assert (len(stand_in.requests), await used(meter), "fresh_answers" in caplog.text) == (3, 3, False)


@pytest.mark.stepmeter(enforcement="soft")
@pytest.mark.parametrize(("failures", "hints"), [(1, 0), (3, 1)])
async def test_failing_on_a_kept_answer_names_the_remedy(serving, sdk, stand_in, caplog, failures, hints):
    answers = []

    async def work():
        answers.append(await ask(sdk()))
        assert len(answers) > failures

    await (await serving(work)).run(RunsActivity, Work(attempts=4))

    assert len(stand_in.requests) == 1
    assert len([each for each in caplog.messages if "fresh_answers()" in each]) == hints
