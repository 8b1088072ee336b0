"""Every patch and private name of another package is in one module, is checked, and is in the manual."""

import ast
import re
from pathlib import Path

import pytest
from temporalio import client, workflow

import stepmeter
from stepmeter import ConfigurationError, Settings, Stepmeter, StepmeterPlugin
from stepmeter.core import patches

PACKAGE = Path(stepmeter.__file__).parent
NAMES = [each for each in (*vars(patches).values(), *patches.ASKING) if isinstance(each, patches.Name)]
PRIVATE = re.compile(r"_\w*[a-zA-Z0-9]")
# Python documents these, in spite of their underscores.
DOCUMENTED = {"_exit", "_replace", "_asdict"}


def plugin():
    return StepmeterPlugin(Stepmeter(Settings.load(env={})))


def test_the_installed_packages_have_every_name():
    """`make test-frameworks` checks those of the packages that only it installs."""
    apart = ("aiobotocore", "google-genai", "litellm")

    assert all(each.find() for each in NAMES if each.package not in apart)


@pytest.mark.parametrize(
    ("owner", "name", "stand_in"),
    [(workflow, "execute_activity", None), (client.ScheduleActionStartWorkflow, "__init__", "_from_raw")],
)
def test_a_missing_name_stops_the_plugin_with_the_package_its_version_and_the_remedy(
    monkeypatch, owner, name, stand_in
):
    if stand_in:
        monkeypatch.setattr(owner, name, lambda self: None)
    else:
        monkeypatch.delattr(owner, name)

    with pytest.raises(ConfigurationError, match=rf"`{stand_in or name}`.* temporalio 1\.\d+.* Upgrade"):
        plugin()


def test_the_manual_lists_every_name():
    manual = (PACKAGE.parent / "docs/reference/patches.md").read_text()
    rows = [re.findall(r"`([^`]+)`", line) for line in manual.splitlines() if line.startswith("| `")]
    listed = {(row[0], name) for row in rows for name in row[1:]}

    assert {(each.owner, each.name) for each in patches.ASKING} == {
        (owner, name) for owner, name in listed if owner.startswith("temporalio.")
    }
    assert [
        each for each in NAMES if f"`{each.name}`" not in manual and f"`{each.owner}`" not in manual
    ] == []


def defined(tree):
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name) | ast.AsyncFunctionDef(name) | ast.ClassDef(name):
                yield name
            case ast.Name(name, ast.Store()) | ast.Attribute(ast.Name("self"), name, ast.Store()):
                yield name


def reached(tree):
    """The names that a module takes from elsewhere: as attributes, in imports, and in strings."""
    formatted = {part for node in ast.walk(tree) if isinstance(node, ast.JoinedStr) for part in node.values}
    suffixes = {
        part
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and getattr(node.func, "attr", "") in ("endswith", "removesuffix")
        for part in ast.walk(node)
    }
    for node in ast.walk(tree):
        match node:
            case ast.Attribute(_, name) | ast.alias(name) | ast.ImportFrom(str(name)):
                yield from name.split(".")
            case ast.Constant(str(text)) if node not in formatted | suffixes and not text.endswith("_"):
                yield from text.split(".") if re.fullmatch(r"[\w.]+", text) else ()


def test_no_other_module_reaches_for_a_private_name_of_another_package():
    trees = {path: ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
    del trees[Path(patches.__file__)]
    ours = {name for tree in trees.values() for name in defined(tree)}

    found = {
        (path.name, name)
        for path, tree in trees.items()
        for name in reached(tree)
        if PRIVATE.fullmatch(name) and name not in ours | DOCUMENTED and "_stepmeter" not in name
    }

    # These two are also part of what workflows exchange, so `patches` takes them from there.
    assert found == {("wire.py", patches.STREAM_POLL.name), ("wire.py", patches.STREAM_PUBLISH.name)}
