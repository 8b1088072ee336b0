"""Histories that earlier code wrote still replay."""

import json
from pathlib import Path

import pytest
from temporalio import workflow
from temporalio.client import WorkflowHistory
from temporalio.worker import Replayer

from stepmeter import Settings, Stepmeter, StepmeterPlugin
from stepmeter.activities import own_work
from tests.replay import workflows

FOLDER = Path(__file__).parent / "histories"
STORED = sorted(FOLDER.glob("*.json"))


async def replay(*histories, classes=workflows.ALL):
    """Raises unless every history replays."""
    plugin = StepmeterPlugin(Stepmeter(Settings.load(env={})))
    replayer = Replayer(workflows=classes, plugins=[plugin])
    for history in histories:
        await replayer.replay_workflow(history)


def started(path):
    return json.loads(path.read_text())["events"][0]["workflowExecutionStartedEventAttributes"]


def stored(path):
    return WorkflowHistory.from_json(started(path)["workflowId"], path.read_text())


@pytest.mark.parametrize("path", STORED, ids=lambda path: path.stem)
async def test_a_stored_history_replays(path):
    await replay(stored(path))


async def test_a_history_that_the_code_would_not_write_does_not_replay():
    path = FOLDER / "every-kind-of-step.json"
    changed = path.read_text().replace('"stepmeter.embed"', '"stepmeter.vectorise"')

    with pytest.raises(workflow.NondeterminismError):
        await replay(WorkflowHistory.from_json(started(path)["workflowId"], changed))


def test_every_workflow_of_the_plugin_has_a_stored_history():
    names = {getattr(each, "__temporal_workflow_definition").name for each in own_work.WORKFLOWS}

    assert names - {started(path)["workflowType"]["name"] for path in STORED} == set()
