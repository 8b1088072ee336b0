"""The runs that the stored histories come from. With RECORD_HISTORIES=1, those not yet stored are written."""

import asyncio
import json
import os
import threading
import time
import uuid

import pytest
from temporalio.client import WorkflowFailureError
from temporalio.exceptions import ApplicationError

from stepmeter import Settings, bill_to, invoke, read_stream
from stepmeter.testing import Answer, Failure
from stepmeter.testing.http_server import HttpServer
from stepmeter.testing.stripe import StandInStripe, deliver, subscription_event, thin_event
from tests.activities.test_retries import AroundSteps
from tests.books import spend
from tests.replay import workflows
from tests.replay.studio import importing
from tests.replay.test_replay import FOLDER, replay
from tests.replay.workflows import GPT, EveryKindOfStep, Patient
from tests.runner import events, until

_OF_THIS_MACHINE = ("identity", "stackTrace", "workerIdentity")


async def keep(name, handle):
    await asyncio.gather(handle.result(follow_runs=False), return_exceptions=True)
    history = await handle.fetch_history()
    await replay(history)
    path = FOLDER / f"{name}.json"
    if os.environ.get("RECORD_HISTORIES") and not path.exists():
        tidy = json.loads(
            history.to_json(),
            object_hook=lambda fields: {k: v for k, v in fields.items() if k not in _OF_THIS_MACHINE},
        )
        for event in tidy["events"]:
            for attributes in event.values():
                if isinstance(attributes, dict) and "taskQueue" in attributes:
                    queue = attributes["taskQueue"]
                    attributes["taskQueue"] = {"name": queue.get("normalName", queue["name"])}
                    if len(str(attributes.get("input"))) > 100_000:
                        del attributes["input"]  # A replay does not read it.
        path.write_text('{"events": [\n' + ",\n".join(map(json.dumps, tidy["events"])) + "\n]}\n")


@pytest.fixture
def stripe_api():
    with StandInStripe() as stand_in:
        yield stand_in


@pytest.fixture
def stepmeter_settings(stepmeter_env, stripe_api):
    async def accept(exchange):
        exchange.reply(204, {}, b"")

    receiver = HttpServer(accept, 0)
    secrets = {
        "STRIPE_API_KEY": stripe_api.api_key,
        "STRIPE_WEBHOOK_SECRET": "whsec_a",
        "STEPMETER_ALERT_SECRET": "b",
    }
    yield Settings.load(
        env=stepmeter_env | secrets,
        task_queue=f"stepmeter-{uuid.uuid4().hex}",
        sweep_interval_seconds=0,
        wait_poll_seconds=0.1,
        search_attributes=True,
        plans={"growth": {"stripe_prices": ["price_growth"]}, "starter": {"concurrent_calls": 1}},
        stripe={"base_url": stripe_api.url, "reconcile_interval_seconds": 0},
        alerts={"webhook_url": receiver.url},
    )
    receiver.close()


@pytest.fixture
async def runner(serve):
    return await serve(*workflows.ALL, activities=[workflows.draw])


async def own_runs(client, meter, workflow_type, count=1):
    async def found():
        query = f'WorkflowType="{workflow_type}" AND TaskQueue="{meter.settings.task_queue}"'
        runs = [run async for run in client.list_workflows(query)]
        return len(runs) == count and sorted(runs, key=lambda run: run.start_time)

    return [client.get_workflow_handle(run.id, run_id=run.run_id) for run in await until(found)]


async def test_every_kind_of_step(runner, stand_in):
    gate = threading.Event()
    stand_in.script(Failure(500))
    stand_in.responder = lambda request: Answer("One two", stream_gate=gate)
    handle = await runner.start(EveryKindOfStep)

    async for _ in read_stream(runner.client, handle.id, run_id=handle.result_run_id):
        gate.set()

    await handle.result()
    await keep(
        "every-kind-of-step", runner.client.get_workflow_handle(handle.id, run_id=handle.result_run_id)
    )


async def test_the_newer_kinds_of_step(serve, stand_in):
    async def fail_some(call):
        result = await call()
        if stand_in.requests[-1].prompt == "Never reported":
            raise ApplicationError("The worker died.")
        return result

    options = {"activities": [workflows.Sketch()], "interceptors": [AroundSteps(fail_some)]}
    stand_in.responder = lambda request: "Yes"
    handle = await (await serve(*workflows.ALL, **options)).start(workflows.NewerSteps)
    await handle.result()

    markers = str(await events(handle, "marker_recorded"))
    assert [
        name for name in ("lent-payer", "metered-", "kept-answer", "full-task") if name not in markers
    ] == []
    await keep("newer-steps", handle)


async def test_waiting_and_the_alert_that_comes_with_it(runner, meter, books):
    await spend(meter, 99)
    with bill_to("acme"):
        gave_up = await runner.start(Patient, 0.5)
        with pytest.raises(WorkflowFailureError):
            await gave_up.result()
        resumed, cancelled = await runner.start(Patient, 600), await runner.start(Patient, 600)

    async def both_wait():
        return all([len(await events(each, "activity_task_scheduled")) == 2 for each in (resumed, cancelled)])

    await until(both_wait)
    await cancelled.cancel()
    await keep("cancelled-while-waiting", cancelled)
    await meter.quota("acme").grant(2)
    await resumed.result()

    await keep("gave-up-waiting", gave_up)
    await keep("resumed-after-waiting", resumed)
    await keep("alert", (await own_runs(runner.client, meter, "stepmeter.alert", 2))[0])


async def test_a_step_that_waits_its_turn_in_a_run_that_is_to_be_refunded(runner, meter, stand_in, books):
    await meter.organizations.create("globex", plan="starter")
    gate = threading.Event()
    stand_in.responder = lambda request: Answer("Yes", gate=gate)
    handle = await runner.start(workflows.TakingTurns)
    await until(lambda: books.sql("SELECT 1 FROM stepmeter.turns"))
    gate.set()

    await keep("taking-turns", handle)

    assert "stepmeter.wait_for_turn" in str(await events(handle, "activity_task_scheduled"))
    assert (await meter.quota("globex").status()).used == 4


@pytest.mark.parametrize(("name", "is_imported"), [("refused-unpaid", True), ("started-unpaid", False)])
async def test_a_metered_activity_with_no_payer(runner, name, is_imported):
    with importing(is_imported):
        handle = await runner.start(workflows.NobodyPays)
        with pytest.raises(WorkflowFailureError):
            await handle.result()

    await keep(name, handle)

    assert len(await events(handle, "activity_task_scheduled")) == (0 if is_imported else 1)


async def test_an_answer_that_could_not_be_recorded_at_once(runner, meter, books):
    await spend(meter, 1)
    books.sql("ALTER TABLE stepmeter.journal ADD CONSTRAINT is_away CHECK (false) NOT VALID")
    with bill_to("acme"):
        handle = await runner.start(Patient, 1)
    [apart] = await own_runs(runner.client, meter, "stepmeter.record")

    books.sql("ALTER TABLE stepmeter.journal DROP CONSTRAINT is_away")
    await handle.result()

    await keep("recorded-late", handle)
    await keep("record", apart)


async def test_the_plugins_own_workflows(runner, meter, stripe_api):
    client = runner.client
    await invoke(client, "Hi", organization_id="acme", model=GPT)
    await meter.organizations.set_stripe_customer("acme", "cus_acme")
    created = subscription_event(customer="cus_acme", price="price_growth", anchor=int(time.time()))
    stripe_api.happen(
        created,
        thin := subscription_event("updated", customer="cus_acme", price="price_growth", after=created),
    )
    await deliver(meter, client, created)
    await deliver(meter, client, thin_event(thin))

    await keep("invoke", (await own_runs(client, meter, "stepmeter.invoke"))[0])
    for name, handle in zip(
        ("billing", "billing-thin"), await own_runs(client, meter, "stepmeter.billing", 2), strict=True
    ):
        await keep(name, handle)
    for name in ("sweep", "billing_retry", "reconcile"):
        options = {"id": str(uuid.uuid4()), "task_queue": meter.settings.task_queue}
        handle = await client.start_workflow(f"stepmeter.{name}", **options)
        await handle.result()
        await keep(name.replace("_", "-"), handle)
