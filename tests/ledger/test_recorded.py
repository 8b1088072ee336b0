"""Real providers' replies, through a workflow and into the ledger."""

import pytest
from temporalio import workflow

from stepmeter import EmbedResult, ProviderError, Settings, Usage, bill_to, embed_step
from stepmeter.db.tables import TOKEN_COUNTS
from tests.jobs import Ask, Job
from tests.recorded import provider_recordings, raw_reply


@workflow.defn(sandboxed=False)
class Embed:
    @workflow.run
    async def run(self, model: str) -> EmbedResult:
        with bill_to("acme"):
            return await embed_step(["text"], model=model)


@pytest.fixture
def stepmeter_settings(stepmeter_settings, stepmeter_env, stand_in, recording):
    api = recording["api"].replace("embeddings", "responses")
    host = {"api": api, "base_url": stand_in.url + ("" if api == "messages" else "/v1")}
    kept = stepmeter_settings.model_dump(include={"task_queue", "sweep_interval_seconds"})
    return Settings.load(
        env=stepmeter_env, providers={recording["provider"]: host}, embedded_worker=False, **kept
    )


@pytest.mark.parametrize("recording", provider_recordings())
async def test_a_recorded_reply_gives_its_expected_values(serve, stand_in, books, recording):
    expect, model = recording["expect"], f"{recording['provider']}:{recording['model']}"
    stand_in.script(raw_reply(recording))
    runner = await serve(Ask, Embed)
    job = Job(options={"model": model, "stream": recording["stream"]}, attempts=1)

    if "error_kind" in expect:
        error = await runner.fails(ProviderError, Ask, job)
        assert (error.kind, error.retryable, books.journal()) == (
            expect["error_kind"],
            expect["retryable"],
            [],
        )
        return
    if recording["api"] == "embeddings":
        result = await runner.run(Embed, model)
        assert list(map(len, result.vectors)) == [expect["embedding_dimensions"]] * expect["embedding_count"]
    else:
        [result] = await runner.run(Ask, job)
        assert (result.text, result.finish_reason) == (expect["text"], expect["finish_reason"])
        assert [call.name for call in result.tool_calls] == expect["tool_calls"]
        assert result.refusal == expect.get("refusal")

    counts = {name: expect[name] for name in TOKEN_COUNTS}
    [row] = books.rows()
    assert result.usage == Usage(**counts)
    assert {name: row[name] for name in TOKEN_COUNTS} == counts
    # The amounts are checked at the recordings' own date in tests/providers; prices move.
    assert (result.cost is None) == (recording["cross_check"].get("usd_for_expect") is None)
    assert (row["credits"], row["cost_usd"]) == (1, result.cost)
