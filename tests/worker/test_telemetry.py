"""Metrics and traces."""

from collections import Counter

import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from temporalio.client import Client
from temporalio.runtime import MetricBuffer, Runtime, TelemetryConfig

from stepmeter import QuotaExceeded, StepmeterPlugin, Usage
from stepmeter.activities import tracing
from stepmeter.testing import Answer, Failure
from tests.books import spend
from tests.jobs import Ask, AskThenWait, Job
from tests.runner import until


async def test_metrics_count_what_happened_and_name_no_customer(
    serve, meter, stand_in, books, stepmeter_temporal
):
    buffer = MetricBuffer(100_000)
    runtime = Runtime(telemetry=TelemetryConfig(metrics=buffer))
    client = await Client.connect(
        stepmeter_temporal.address, runtime=runtime, plugins=[StepmeterPlugin(meter)]
    )
    runner = await serve(client=client)
    stand_in.script(Failure(429))
    stand_in.responder = lambda request: Answer("Hi", usage=Usage(100, 20))
    await spend(meter, 98)

    await runner.start(AskThenWait, Job(steps=2, payer={"user_id": "ann"}))
    await until(lambda: books.counters()[1] == 2)
    await runner.fails(QuotaExceeded, Ask, Job())
    await meter.sweep(client)

    updates = [update for update in buffer.retrieve_updates() if update.metric.name.startswith("stepmeter")]
    totals = Counter()
    for update in updates:
        facet = next(
            (update.attributes[n] for n in ("outcome", "direction", "budget") if n in update.attributes), ""
        )
        is_timing = update.metric.name.endswith(("latency", "seconds"))
        totals[f"{update.metric.name} {facet}".strip()] += 1 if is_timing else update.value
    assert totals == {
        "stepmeter_calls rate_limit": 1,
        "stepmeter_calls answered": 2,
        "stepmeter_tokens input": 200,
        "stepmeter_tokens output": 40,
        "stepmeter_credits": 2,
        "stepmeter_refusals organization": 1,
        "stepmeter_guard_latency": 4,
        "stepmeter_track_latency": 2,
        "stepmeter_journal_backlog": 2,
        "stepmeter_journal_backlog_age_seconds": 1,
    }
    assert not {"acme", "ann"} & {value for update in updates for value in update.attributes.values()}


@pytest.fixture
def spans(monkeypatch):
    exporter, provider = InMemorySpanExporter(), TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    # The global provider can be set only once in a process.
    monkeypatch.setattr(tracing, "_tracer", provider.get_tracer("stepmeter"))
    return exporter.get_finished_spans


async def test_spans_follow_the_genai_conventions_and_leave_prompts_out(runner, stand_in, spans):
    stand_in.script(Failure(500, "Choked on: Private"), Answer("Private too", usage=Usage(100, 20, 30, 0, 5)))

    await runner.run(Ask, Job(prompt="Private", options={"max_tokens": 50}))

    failed, answered = spans()
    assert (failed.name, failed.attributes["error.type"], failed.status.is_ok) == (
        "chat gpt-6-luna",
        "server",
        False,
    )
    assert dict(answered.attributes) == {
        "gen_ai.operation.name": "chat",
        "gen_ai.provider.name": "openai",
        "gen_ai.request.model": "gpt-6-luna",
        "gen_ai.request.max_tokens": 50,
        "gen_ai.response.model": "gpt-6-luna",
        "gen_ai.response.finish_reasons": ("stop",),
        "gen_ai.usage.input_tokens": 100,
        "gen_ai.usage.output_tokens": 20,
        "gen_ai.usage.cache_read.input_tokens": 30,
        "gen_ai.usage.cache_creation.input_tokens": 0,
        "gen_ai.usage.reasoning.output_tokens": 5,
        "stepmeter.credential_source": "SYSTEM",
    }
    assert "Private" not in failed.to_json() + answered.to_json()
