"""Executes the samples in the docs and the examples, and follows the docs' links."""

import ast
import asyncio
import inspect
import os
import re
import sys
import tomllib
import types
from datetime import UTC, datetime
from pathlib import Path

import pytest
from temporalio.worker import UnsandboxedWorkflowRunner

from stepmeter import Alert, Settings, ToolCall, bill_to
from stepmeter.testing import Answer

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
FILE_NAME = re.compile(r"# (\w+\.py)\n")
# A TOML block that starts with this line gives the page's `meter` its settings.
ASSUMED = "# The examples on this page use these settings.\n"
JANUARY, FEBRUARY = (datetime(2027, month, 10, tzinfo=UTC) for month in (1, 2))

# For each workflow in the docs: its arguments and its result.
WORKFLOWS = {
    "Brainstorm": (["acme", "Names for a boat"], 3),
    "Translate": (["acme", ["One", "Two"]], ["Hello", "Hello"]),
    "WriteReport": (["acme", "Tides"], "Hello"),
    "NotifyOwner": (
        [Alert("1", "acme", "starter", 80, 800, 1000, JANUARY, FEBRUARY, JANUARY)],
        "acme has used 800 of 1000 credits. They renew on 2027-02-10.",
    ),
    "Triage": (["acme", "Help"], "Hello"),
    "Classify": (["Help"], "billing"),
    "Index": ([["a", "b"]], 2),
    "Illustrate": (["acme"], 5),
    "Scan": (["acme", ["One", "", "Three"]], 4),
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def snippets(page):
    return [block for block in blocks(page, "python") if not FILE_NAME.match(block)]


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"STEPMETER_API_TOKEN": "x" * 40, "STRIPE_WEBHOOK_SECRET": "whsec_docs"}


@pytest.fixture
def stepmeter_settings(stepmeter_settings, stepmeter_env, request):
    page = request.node.callspec.params.get("page") if hasattr(request.node, "callspec") else None
    assumed = [block for block in blocks(page, "toml") if block.startswith(ASSUMED)] if page else []
    if not assumed:
        return stepmeter_settings
    usual = stepmeter_settings.model_dump(include={"task_queue", "sweep_interval_seconds"})
    return Settings.load(env=stepmeter_env, **usual, **tomllib.loads("".join(assumed)))


@each([page for page in PAGES if snippets(page)])
async def test_the_samples_run(page, meter, runner, serve, stand_in, stepmeter_env, monkeypatch):
    for name, value in stepmeter_env.items():
        monkeypatch.setenv(name, value)
    await meter.organizations.create("acme")
    verdict = '{"category": "billing", "urgent": false}'
    stand_in.responder = lambda request: verdict if "urgent" in str(request.body) else "Hello"
    module = types.ModuleType("sample")
    monkeypatch.setitem(sys.modules, "sample", module)
    vars(module).update(meter=meter, client=runner.client)

    for snippet in snippets(page):
        outcome = eval(compile(snippet, page.name, "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT), vars(module))
        if inspect.isawaitable(outcome):
            await outcome

    def marked(kind):
        return [value for value in vars(module).values() if hasattr(value, f"__temporal_{kind}_definition")]

    if workflows := marked("workflow"):
        options = {"activities": marked("activity"), "workflow_runner": UnsandboxedWorkflowRunner()}
        worker = await serve(*workflows, **options)
        for workflow in workflows:
            arguments, expected = WORKFLOWS[workflow.__name__]
            with bill_to("acme"):
                assert await worker.run(workflow, *arguments) == expected


@pytest.fixture
def python(stepmeter_env, stepmeter_temporal, stepmeter_settings, tmp_path):
    """Runs Python in a new folder, with the environment that `stepmeter dev` would give."""
    (tmp_path / "stepmeter.toml").write_text(
        f'task_queue = "{stepmeter_settings.task_queue}"\nsweep_interval_seconds = 0\nwait_poll_seconds = 0.1'
    )
    env = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST")}
    env |= stepmeter_env | {"TEMPORAL_ADDRESS": stepmeter_temporal.address, "PYTHONPATH": str(ROOT)}

    async def run(*arguments, files_of=None):
        for block in blocks(ROOT / files_of, "python") if files_of else ():
            (tmp_path / FILE_NAME.match(block)[1]).write_text(block)
        pipes = {"stdout": asyncio.subprocess.PIPE, "stderr": asyncio.subprocess.PIPE}
        process = await asyncio.create_subprocess_exec(
            sys.executable, *arguments, cwd=tmp_path, env=env, **pipes
        )
        output, errors = await process.communicate()
        assert process.returncode == 0, (output + errors).decode()
        return output.decode().splitlines()

    return run


async def test_the_quickstart_meters_a_step(python, stand_in):
    stand_in.script("Export is broken.")

    assert await python("main.py", files_of="docs/start/quickstart.md") == [
        "Export is broken.",
        "acme has used 1 of 100 credits",
    ]


async def test_the_testing_page_is_a_passing_suite(python):
    assert "2 passed" in (await python("-m", "pytest", "-q", files_of="docs/how-to/testing.md"))[-1]


async def test_the_tool_loop_example(python, stand_in, books):
    calls = [ToolCall("a", "find_order", {"order_id": "1042"}), ToolCall("b", "find_order", {})]
    stand_in.script(Answer(tool_calls=calls), "It left on Monday.")

    assert await python("-m", "examples.tool_loop") == ["It left on Monday."]

    found, refused = stand_in.requests[1].body["messages"][-1]["content"]
    assert ("left the warehouse" in str(found), refused["is_error"], books.counters()) == (True, True, (2, 0))


async def test_the_waiting_example(python, books):
    assert (await python("-m", "examples.wait_for_credits"))[-1] == "Translated 3 articles."
    assert books.counters() == (3, 0)


@each([page for page in PAGES if blocks(page, "toml")])
def test_the_settings_samples_load(page):
    for block in blocks(page, "toml"):
        assert Settings.load(env={}, **tomllib.loads(block)) != Settings.load(env={})


@each(PAGES)
def test_every_link_leads_somewhere(page):
    def anchors(target):
        headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]

    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_index_lists_every_page():
    docs = ROOT / "docs"
    listed = re.findall(r"\]\(([^)#]+)\)", (docs / "README.md").read_text())

    assert sorted(docs / path for path in listed) == sorted({*docs.rglob("*.md")} - {docs / "README.md"})
