"""Holds the manual's commands, and the Python that it cannot run, against the product."""

import argparse
import ast
import asyncio
import builtins
import inspect
import json
import re
import shlex
import subprocess
import symtable
import textwrap
from typing import Unpack, get_args, get_origin

import pytest
import typer

import stepmeter
from stepmeter import Settings, Stepmeter
from stepmeter.cli.app import app
from stepmeter.web import create_app
from tests.test_docs import PAGES, ROOT, blocks
from tests.web.serving import TOKEN, serving

CLI = typer.main.get_command(app)
# What the fragments take from the reader's own code, or from another library.
NOT_OURS = {
    *("Client", "Replayer", "WorkflowFailureError", "activity", "Annotated", "Depends", "PydanticAIPlugin"),
    *("Runner", "Support", "Classify", "Report", "Greet", "Invoice", "OrderQuery", "User", "signed_in"),
    *("address", "agent", "client", "history", "openai", "organization_id", "question", "self"),
}


def fenced(text, *languages):
    """The blocks in these languages, including those that are indented in a list."""
    found = re.findall(rf"^ *```(?:{'|'.join(languages)})\n(.*?)^ *```", text, re.MULTILINE | re.DOTALL)
    return [textwrap.dedent(block) for block in found]


def quoted(text):
    """What stands in backticks outside the blocks, even across the end of a line."""
    prose = re.sub(r"```.*?```", "", text, flags=re.DOTALL)
    return [" ".join(each.split()) for each in re.findall(r"`([^`]+)`", prose)]


def resolve(line):
    """The command that a line names, and the words that follow its name."""
    command, words = CLI, shlex.split(re.split(r" [>|&]|\)$", line)[0], comments=True)[1:]
    while words and hasattr(command, "commands") and words[0][0].isalpha():
        assert words[0] in command.commands, line
        command = command.commands[words.pop(0)]
    return command, words


def test_every_command_in_a_block_is_accepted_as_it_stands(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    shell = "".join(block for page in PAGES for block in fenced(page.read_text(), "sh", "console"))
    lines = re.findall(r"(?:^|^\$ |&& |\$\()(stepmeter .*?)(?: +#.*)?$", shell, re.MULTILINE)
    for name in re.findall(r"[\w-]+\.csv", shell):
        (tmp_path / name).touch()

    assert len(lines) > 50
    for command, words in map(resolve, lines):
        command.make_context(command.name, words)


def test_every_command_in_a_sentence_exists_with_its_options():
    """Such a command may leave out its arguments. The alert rules and the source's messages name some too."""
    texts = [each for page in PAGES for each in quoted(page.read_text())]
    for path in (ROOT / "examples/prometheus-alerts.yml", *ROOT.glob("stepmeter/**/*.py")):
        texts += re.findall(r"`(stepmeter [^`\n{\"]+)`", path.read_text())
    lines = {text for text in texts if re.match(r"stepmeter [a-z-]", text)}

    assert len(lines) > 50
    for line in lines:
        command, words = resolve(line)
        options = {flag for each in command.params for flag in (*each.opts, *each.secondary_opts)}
        assert {word.partition("=")[0] for word in words if word.startswith("--")} <= options | {"--help"}, (
            line
        )


def find(node, names):
    """The object of ours that an expression stands for, or None if that takes running it."""
    match node:
        case ast.Name(id=name):
            return names.get(name)
        case ast.Attribute(value=owner, attr=name) if (found := find(owner, names)) is not None:
            is_a_field = inspect.isclass(found) and name in inspect.get_annotations(found)
            return None if is_a_field else getattr(found, name)
        case ast.Call(func=ast.Attribute(value=ast.Name(id="meter"), attr="quota" | "credentials" as name)):
            return getattr(names["meter"], name)("acme")
    return None


def keywords_of(function):
    for name, parameter in inspect.signature(function).parameters.items():
        if parameter.kind is not parameter.VAR_KEYWORD:
            yield name
        elif get_origin(parameter.annotation) is Unpack:
            yield from get_args(parameter.annotation)[0].__annotations__


def check_uses(tree, names):
    """Raises if the code uses an attribute or a keyword argument that does not exist."""
    for node in ast.walk(tree):
        find(node, names)
        if isinstance(node, ast.Call) and (function := find(node.func, names)):
            assert {each.arg for each in node.keywords} <= {None, *keywords_of(function)}, ast.unparse(node)


def undefined_in(scope):
    for inner in scope.get_children():
        yield from (each.get_name() for each in inner.get_symbols() if each.is_global())
        yield from undefined_in(inner)


@pytest.fixture
async def our_names():
    async with Stepmeter(Settings.load(env={})) as meter:
        yield {name: getattr(stepmeter, name) for name in stepmeter.__all__} | {"meter": meter}


async def test_every_python_fragment_compiles_and_uses_real_names(our_names):
    fragments = [block for page in PAGES for block in fenced(page.read_text(), "py")]

    assert len(fragments) > 10
    for fragment in fragments:
        source = f"async def fragment():\n{textwrap.indent(fragment, '    ')}"
        compile(source, "fragment", "exec")
        undefined = set(undefined_in(symtable.symtable(source, "fragment", "exec")))

        assert undefined - {*our_names, *NOT_OURS, *vars(builtins)} == set(), fragment
        check_uses(ast.parse(source), our_names)


async def test_every_call_in_a_sentence_uses_real_names(our_names):
    texts = {each.removeprefix("await ") for page in PAGES for each in quoted(page.read_text())}
    calls = [text for text in texts if re.match(rf"(?:{'|'.join(our_names)})[.(](?!py$)", text)]

    assert len(calls) > 50
    for call in calls:
        try:
            tree = ast.parse(call)
        except SyntaxError:  # The reference's signatures, which tests/test_python_api.py checks.
            continue
        check_uses(tree, our_names)


@pytest.fixture
def stepmeter_env(stepmeter_env):
    return stepmeter_env | {"STEPMETER_API_TOKEN": TOKEN}


@pytest.fixture
async def curl(meter):
    """Has a shell expand the manual's lines, sends what `curl` was asked to, and returns the replies."""
    await meter.organizations.create("acme")
    parser = argparse.ArgumentParser()
    for name in ("url", "-H", "-X", "--json"):
        parser.add_argument(name)

    async def send(client, arguments):
        asked = parser.parse_args(arguments)
        method = asked.X or ("POST" if asked.json else "GET")
        path, headers = asked.url.removeprefix("http://localhost:8000"), [asked.H.split(": ")]
        assert path.startswith("/api/v1/")
        reply = await client.request(method, path, headers=headers, json=json.loads(asked.json or "null"))
        return reply.json() if reply.content else None

    async def run(script):
        script = f'STEPMETER_API_TOKEN={TOKEN}\ncurl() {{ printf "%s\\t" "$@"; echo; }}\n{script}'
        lines = await asyncio.to_thread(subprocess.check_output, script, shell=True, text=True)
        return [await send(client, line.split("\t")[:-1]) for line in lines.splitlines()]

    async with serving(create_app(meter)) as client:
        yield run


def curl_blocks(page):
    return [block for block in blocks(ROOT / "docs" / page, "sh") if re.search(r"^(curl|api) ", block, re.M)]


async def test_the_reference_reads_a_balance_and_grants_with_curl(curl):
    [commands] = curl_blocks("reference/http-api.md")

    status, grant = await curl(commands)

    assert (status["remaining"], grant["credits"]) == (100, 500)


@pytest.mark.stepmeter(enforcement="strict", models={"app:ocr": {"credits": 2}})
async def test_another_language_holds_charges_and_records_with_curl(curl, meter):
    asking, ending, recording = curl_blocks("how-to/other-languages.md")
    setup, (charging, releasing) = asking.partition("\n\n")[0], ending.splitlines()

    [hold] = await curl(asking)
    [refusal] = await curl(asking.replace("scan-81", "scan-82"))
    await curl(f"{setup}\nid={hold['id']}\n{charging}")
    assert (hold["credits"], refusal["error"]) == (80, "QuotaExceeded")
    assert (await meter.quota("acme").status()).remaining == 40

    [small] = await curl(asking.replace("scan-81", "scan-83").replace('"quantity": 40', '"quantity": 5'))
    await curl(f"{setup}\nid={small['id']}\n{releasing}")
    first, again = await curl(f"{setup}\n{recording}{recording}")
    assert (first["credits"], first["is_duplicate"], again["is_duplicate"]) == (1, False, True)
    assert (await meter.quota("acme").status()).remaining == 39
