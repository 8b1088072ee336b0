import json
import lzma
import os
import urllib.request
from pathlib import Path

import pytest
from temporalio.client import Client
from temporalio.common import SearchAttributeKey, SearchAttributePair, TypedSearchAttributes
from temporalio.service import RPCError
from temporalio.testing import WorkflowEnvironment
from temporalio.worker import Worker

from stepmeter import ConfigurationError, StepmeterPlugin
from stepmeter.dev import temporal
from stepmeter.dev.ports import is_listening
from stepmeter.dev.temporal import FAST_DYNAMIC_CONFIG, LocalTemporal
from tests.jobs import Ask, Job

ORGANIZATION = SearchAttributeKey.for_keyword("StepmeterOrganization")


async def start_run(server: LocalTemporal, workflow_id: str = "run"):
    client = await Client.connect(server.address)
    attributes = TypedSearchAttributes([SearchAttributePair(ORGANIZATION, "acme")])
    return await client.start_workflow("Any", id=workflow_id, task_queue="any", search_attributes=attributes)


async def organization_of(server: LocalTemporal, workflow_id: str = "run") -> str:
    client = await Client.connect(server.address)
    return (await client.get_workflow_handle(workflow_id).describe()).typed_search_attributes[ORGANIZATION]


def page(url: str) -> str:
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url) as response:
        return response.read().decode()


async def test_serves_at_once_whatever_the_environment(monkeypatch):
    server = LocalTemporal()
    monkeypatch.setenv("PATH", "")
    monkeypatch.setenv("TEMPORAL_PROFILE", "absent")
    with server:
        await start_run(server)
        assert await organization_of(server) == "acme"
        assert "<html" in page(server.ui_url)
        # A UI that fetches no news has no such setting.
        assert json.loads(page(f"{server.ui_url}/api/v1/settings")).get("DisableNewsFetch", True)
    assert not is_listening(server.port)


async def test_dynamic_config_reaches_the_server():
    with LocalTemporal(ui=False, dynamic_config={**FAST_DYNAMIC_CONFIG, "limit.maxIDLength": 100}) as server:
        assert server.ui_url is None
        with pytest.raises(RPCError, match=r"exceeds limit|101/100"):
            await start_run(server, "x" * 101)


@pytest.mark.parametrize("kill", [False, True])
async def test_a_restart_keeps_ports_and_workflows(tmp_path, kill):
    with LocalTemporal(tmp_path) as server:
        before = server.address, server.ui_url
        await start_run(server)
        server.stop(kill)
        assert not is_listening(server.port)
        server.start()
        assert (server.address, server.ui_url) == before
        assert await organization_of(server) == "acme"
        server.stop(kill=True)


async def test_the_first_releases_data_opens_though_a_newer_temporal_wrote_it(tmp_path):
    written = Path(__file__).with_name("temporal-1.32.db.xz").read_bytes()
    (tmp_path / "temporal.db").write_bytes(lzma.decompress(written))
    with LocalTemporal(tmp_path, ui=False) as server:
        client = await Client.connect(server.address)
        await client.get_workflow_handle("waiting").signal("go")
        assert [run.id async for run in client.list_workflows("WorkflowType = 'Waiting'")] == ["waiting"]
        await start_run(server)
        assert await organization_of(server) == "acme"
        server.stop(kill=True)


@pytest.mark.parametrize("race", [None, 0, 1], ids=["before", "race for the port", "race for the UI port"])
async def test_taken_ports_fall_back_to_free_ones(taken_port, lose_race, race):
    if race is not None:
        lose_race(temporal, race)
    with LocalTemporal(port=taken_port, ui_port=taken_port) as server:
        assert taken_port not in (server.port, server.ui_port)
        await start_run(server)
        assert "<html" in page(server.ui_url)


def test_a_second_server_on_the_same_folder_is_refused(tmp_path):
    with LocalTemporal(tmp_path, ui=False) as first:
        with pytest.raises(ConfigurationError, match="Temporal is already running"):
            LocalTemporal(tmp_path).start()
        assert is_listening(first.port)
        first.stop(kill=True)


def test_an_impossible_port_is_refused():
    with pytest.raises(ConfigurationError, match="70000 is not a port"):
        LocalTemporal(port=70_000).start()


@pytest.mark.skipif(not os.environ.get("TEST_TIME_SKIPPING"), reason="downloads; set TEST_TIME_SKIPPING=1")
async def test_the_plugin_works_on_the_time_skipping_server(meter, books):
    try:
        environment = await WorkflowEnvironment.start_time_skipping(plugins=[StepmeterPlugin(meter)])
    except RuntimeError as error:
        if "error sending request" not in str(error):
            raise
        pytest.skip("the SDK cannot reach the download of its time-skipping server")
    async with environment, Worker(environment.client, task_queue="skipping", workflows=[Ask]):
        await environment.client.execute_workflow(Ask.run, Job(steps=2), id="skipping", task_queue="skipping")

    assert books.counters() == (2, 0)
