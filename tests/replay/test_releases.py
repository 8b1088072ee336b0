"""The histories that each release stored, taken from git, replay with that release's sample workflows."""

import importlib

from tests.releases import each_release, unpacked
from tests.replay.test_replay import FOLDER, replay, stored


@each_release
def test_no_released_history_was_edited_or_deleted(release, tmp_path):
    released = list(unpacked(release, tmp_path, "tests/replay/histories").rglob("*.json"))
    today = {path.name: path.read_bytes() for path in FOLDER.iterdir()}

    assert released
    assert [path.name for path in released if path.read_bytes() != today.get(path.name)] == []


@each_release
async def test_its_histories_replay_with_its_workflows(release, tmp_path, monkeypatch):
    folder = unpacked(release, tmp_path, "tests/replay") / "tests" / "replay"
    # The sandbox imports a workflow's module by name, so each release's needs a name of its own.
    module = (folder / "workflows.py").rename(tmp_path / f"workflows_of_{release.commit}.py").stem
    monkeypatch.syspath_prepend(tmp_path)
    histories = [stored(path) for path in folder.glob("histories/*.json")]

    assert histories
    await replay(*histories, classes=importlib.import_module(module).ALL)
