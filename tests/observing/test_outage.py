"""Calls go ahead while PostgreSQL refuses connections or hangs, and are recorded afterwards.

The database's timeout is ten minutes here, so a call that waited for it would not end.
"""

import pytest
from temporalio import activity

from stepmeter import DatabaseUnavailable, bill_to, invoke, metered
from stepmeter.ledger.late import LateEntries
from tests.books import spend
from tests.integrations.calls import RunsActivity, Work, ask
from tests.jobs import GPT, Ask, Job
from tests.limits.calls import Customer, answer
from tests.observing.conftest import incidents, used
from tests.runner import until

HOLDS = "/api/v1/organizations/acme/holds"
ALLOW = {"enforcement": "strict", "when_database_is_down": "allow"}


@pytest.fixture
def stepmeter_settings(configure, stepmeter_env, stepmeter_postgres, relay):
    url = stepmeter_env["STEPMETER_DATABASE_URL"].replace(f":{stepmeter_postgres.port}/", f":{relay.port}/")
    return configure({"STEPMETER_DATABASE_URL": url}, database_timeout_seconds=600)


@pytest.fixture(params=["refusing", "hanging"])
def go_down(request, relay, meter):
    yield relay.cut if request.param == "refusing" else relay.flows.clear
    come_back(relay)


def come_back(relay):
    relay.is_up = True
    relay.flows.set()


async def recorded(relay, books, steps):
    come_back(relay)
    await until(lambda: len(books.journal()) == steps)


@metered
@activity.defn
async def translate():
    return "Done"


async def test_a_worker_starts_and_its_workflows_end_during_an_outage(
    go_down, relay, serve, serving, meter, books
):
    go_down()
    runner, own = await serve(), await serving(translate)

    assert len(await runner.run(Ask, Job(steps=3, attempts=1))) == 3
    assert await own.run(RunsActivity, Work(activity="translate", attempts=1)) == ["Done"]
    with bill_to("acme"):
        await invoke(runner.client, "Hello", model=GPT)
    assert books.journal() == []

    await recorded(relay, books, 5)
    await meter.sweep(runner.client)
    assert (await used(meter), await meter.audit()) == (5, [])
    await until(lambda: books.sql("SELECT FROM stepmeter.incidents HAVING sum(count) = 2"))
    assert await incidents(meter) == {"organization_limit": 2}


@pytest.mark.parametrize("local", [False, True])
async def test_an_answer_that_only_the_journal_could_deliver_is_free(
    relay, runner, stand_in, books, monkeypatch, local
):
    job, handed_on, keep = Job(attempts=1, options={"local": local}), [], LateEntries.keep
    monkeypatch.setattr(LateEntries, "keep", lambda *given: handed_on.append(given) or keep(*given))
    relay.cut()

    stand_in.responder = lambda _: "x" * 2_000_000
    await runner.fails(DatabaseUnavailable, Ask, job)
    stand_in.responder = lambda _: "Short"
    await runner.run(Ask, job)

    # Each call that is to be recorded late is handed to Temporal before its activity ends.
    assert len(handed_on) == 1
    await recorded(relay, books, 1)


async def test_calls_outside_temporal_go_ahead_on_their_own_key(go_down, relay, meter, books, sdk, stand_in):
    await meter.organizations.create("acme")
    await meter.credentials("acme").set_key("openai", "sk-of-the-customer")
    go_down()

    with bill_to("acme"):
        await ask(sdk(api_key="sk-of-the-caller"), stream=True)
    for _ in range(2):
        async with meter.spend("acme", "app:export", quantity=10, idempotency_key="twice"):
            pass
    assert (await spend(meter, 100)).credits == 100

    await recorded(relay, books, 3)
    assert (stand_in.requests[-1].key, await used(meter)) == ("sk-of-the-caller", 111)


async def test_a_hold_that_is_taken_in_an_outage_is_charged_once_then_or_later(
    go_down, relay, http, meter, books
):
    async def hold(key):
        body = {"model": "app:ocr", "idempotency_key": key, "quantity": 2.5, "user_id": "ann"}
        return f"{HOLDS}/{(await http.post(HOLDS, json=body)).json()['id']}"

    go_down()
    during, after, released = await hold("during"), await hold("after"), await hold("released")
    assert (await http.get(during)).json()["status"] == "held"
    assert (await http.post(f"{during}/charge", json={"quantity": 7})).json()["credits"] == 7
    assert (await http.delete(released)).status_code == 204
    assert (await http.post(f"{after}/charge".replace("acme", "globex"))).status_code == 404
    assert (await http.post(f"{after[:-5]}é/charge")).status_code == 404

    await recorded(relay, books, 1)
    await until(lambda: not meter._store.outage._is_probing())
    replies = [(await http.post(f"{each}/charge")).json() for each in (during, after, after)]

    assert [(each["credits"], each["is_duplicate"]) for each in replies] == [(7, True), (3, False), (3, True)]
    assert [(row["user_id"], row["credits"]) for row in books.journal()] == [("ann", 7), ("ann", 3)]


async def test_a_hold_from_before_an_outage_is_ended_by_the_server_that_gave_it(relay, http, books):
    charged, released = [
        (await http.post(HOLDS, json={"model": "app:ocr", "idempotency_key": key})).json()["id"]
        for key in "ab"
    ]
    relay.cut()

    assert (await http.delete(f"{HOLDS}/{released}")).status_code == 204
    replies = [await http.post(f"{HOLDS}/{id}/charge") for id in (charged, released, "0" * 32)]

    assert [reply.status_code for reply in replies] == [200, 409, 503]
    await recorded(relay, books, 1)


@pytest.mark.stepmeter(tracking=False)
async def test_without_tracking_nothing_waits_and_nothing_is_recorded(go_down, runner, meter, books):
    go_down()

    await runner.run(Ask, Job(steps=2, attempts=1))
    async with meter.spend("acme", "app:export", idempotency_key="key") as spending:
        pass

    assert (spending.credits, books.journal()) == (0, [])


@pytest.mark.stepmeter(**ALLOW, plans={"free": {"credits": 3, "workflow_budget": 100}})
async def test_any_enforcement_can_allow_an_outage_and_resumes_after_it(go_down, relay, meter, books):
    acme = Customer(meter)
    admitted_before = await acme.begin()
    go_down()
    await answer(admitted_before)
    assert await acme.call(4) == 4

    await recorded(relay, books, 5)
    await until(lambda: not meter._store.outage._is_probing())

    assert (await acme.call(), books.holds(), await meter.audit()) == (0, [], [])
    assert await incidents(meter) == {}


@pytest.mark.stepmeter(
    **ALLOW, create_organizations=False, providers={"openai": {"platform_models": ["another"]}}
)
async def test_an_outage_opens_neither_other_models_nor_organizations(relay, runner, meter, books):
    relay.cut()
    await runner.fails(DatabaseUnavailable, Ask, Job(attempts=1))
    late = (await answer(await Customer(meter).begin())).unrecorded
    come_back(relay)

    assert (await meter._ledger().journal.late.record(late)).outcome == "unknown_organization"


@pytest.mark.stepmeter(enforcement="soft", plans={"free": {"enforcement": "observe"}})
async def test_an_observed_plan_alone_needs_the_guard_but_does_not_wait_for_its_record(relay, meter, books):
    acme = Customer(meter)
    attempt = await acme.begin()
    relay.cut()

    assert "unrecorded" not in (await answer(attempt)).head()
    with pytest.raises(DatabaseUnavailable):
        await acme.begin()
    await recorded(relay, books, 1)


@pytest.mark.stepmeter(**ALLOW)
async def test_a_locked_organization_is_no_outage(meter, books, monkeypatch):
    acme = Customer(meter)
    await acme.call(3)
    probes = []
    start = meter._store.outage._start_probe
    monkeypatch.setattr(meter._store.outage, "_start_probe", lambda: probes.append(start()))
    monkeypatch.setattr(meter._store.outage, "_is_down", lambda: False)

    with books.connection.transaction():
        books.sql("SELECT FROM stepmeter.organizations FOR UPDATE")
        calling = meter._background.start(acme.call())
        await until(lambda: len(probes) > 1 and not meter._store.outage._is_probing())

    assert await calling == 0
