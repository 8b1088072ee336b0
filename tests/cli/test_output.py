"""What reaches the terminal: users' text, mistakes and faults."""

import os
import pty
import re
import subprocess
import sys
from decimal import Decimal
from pathlib import Path

import pytest
import typer

from stepmeter import UsageRequest
from stepmeter.cli.app import app
from stepmeter.core.money import money

HOSTILE = "[red]a[/b]:smile:\x1b]0;title\x07\x9b2J\nb\u202e 🦀"
AS_TEXT = r"[red]a[/b]:smile:\x1b]0;title\x07\x9b2J\nb\u202e 🦀"
HOSTILE_USAGE = UsageRequest(
    organization_id="acme", provider="openai", model="m", model_type="llm", user_id=HOSTILE, source=HOSTILE
)


async def test_a_name_stays_text_in_tables_facts_and_errors(cli):
    assert AS_TEXT in await cli.text("organizations", "create", HOSTILE)
    assert AS_TEXT in await cli.text("organizations", "list")
    assert [each["id"] for each in await cli.json("organizations", "list")] == [HOSTILE]
    for error in (await cli.error("organizations", "create", HOSTILE), await cli.error(HOSTILE, status=2)):
        assert "[red]a[/b]:smile:" in error
        assert not re.search("[\x1b\x07\x9b\u202e]", error)


@pytest.mark.parametrize(
    "command",
    [
        "usage export acme",
        "usage export acme --output TERMINAL",
        "quota entries acme --csv",
        "quota entries acme",
        "quota entries acme --json",
        "quota user-budgets acme",
    ],
)
async def test_a_terminal_gets_no_live_escape_code(cli, meter, acme, monkeypatch, command):
    await meter.quota("acme").set_user_budget(5, user_id=HOSTILE)
    await meter.usage.track_usage(HOSTILE_USAGE)
    ours, theirs = pty.openpty()
    with os.fdopen(ours, "rb", 0) as screen, os.fdopen(theirs, "w") as device, monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", device)
        patch.setenv("COLUMNS", "200")
        outcome = await cli.run(*command.replace("TERMINAL", os.ttyname(theirs)).split())
        print("The end.", file=device, flush=True)
        shown = b""
        while b"The end." not in shown:
            shown += screen.read(65_536)
    assert outcome.status == 0, outcome
    assert not re.search("\x1b]|[\x07\x9b\u202e]", shown.decode())
    assert ("\\u001b]0;title" if "--json" in command else AS_TEXT) in shown.decode()


async def test_a_pipe_and_a_file_get_the_true_text_of_an_export(cli, meter, acme, tmp_path):
    await meter.usage.track_usage(HOSTILE_USAGE)
    assert HOSTILE in (await cli.run("usage", "export", "acme")).out
    await cli.run("usage", "export", "acme", "--output", "usage.csv")
    assert HOSTILE.encode() in (tmp_path / "usage.csv").read_bytes()


async def test_an_outsized_argument_gets_a_short_error_with_its_cause(cli, acme):
    checkout = ("billing", "checkout", "acme", "--success-url", "https://example.com", "--options")
    mistakes = {
        (*checkout, "[" * 100_000): (1, "--options is nested too deeply"),
        (*checkout, "9" * 5000): (1, "--options has a number with too many digits"),
        ("grants", "add", "acme", "9" * 5000): (2, "not a whole number"),
        ("grants", "add", "acme", "1e999999"): (2, "not a whole number"),
        ("usage", "export", "acme", "--output", "a" * 100_000): (1, "File name too long"),
    }
    for arguments, (status, words) in mistakes.items():
        error = await cli.error(*arguments, status=status)
        assert words in error and len(error) < 2100


async def test_each_mistake_gets_one_line(cli, acme):
    mistakes = {
        ("quot",): (2, "Did you mean 'quota'?"),
        ("quota", "status"): (2, "See `stepmeter quota status --help`."),
        ("quota", "status", "acne"): (1, 'No organization has the id "acne"'),
        ("quota", "status", ""): (1, "is empty"),
        ("quota", "status", "a\udcff"): (1, "must be valid Unicode"),
        ("quota", "upgrade", "acme"): (1, "Give --plan, --credits or both."),
        ("quota", "upgrade", "acme", "--plan", "gold"): (1, 'Unknown plan "gold"'),
        ("grants", "add", "acme", "0"): (1, "from 1 to"),
        ("grants", "add", "acme", "5", "--expires", "01/02/2027"): (2, "2027-01-31"),
        ("grants", "add", "acme", "5", "--expires", "2020-01-01"): (1, "in the past"),
        ("grants", "revoke", "acme", "9" * 30): (1, "whole number"),
        ("usage", "stats", "acme", "--period-start", "yesterday"): (2, "2027-01-31"),
        ("models", "list", "--provider", "opanai"): (1, 'Unknown provider "opanai"'),
        ("serve", "--port", "70000"): (2, "--port"),
        ("doctor", "--only", "everything"): (2, "worker"),
    }
    for arguments, (status, words) in mistakes.items():
        assert words in await cli.error(*arguments, status=status)


async def test_what_is_missing_is_named(bare_cli, monkeypatch, closed_port, tmp_path):
    assert "STEPMETER_DATABASE_URL is not set" in await bare_cli.error("migrate")
    assert f"Temporal does not answer at 127.0.0.1:{closed_port}" in await bare_cli.error("sweep")
    monkeypatch.setenv("STEPMETER_DATABASE_URL", f"postgres://me:hunter2@127.0.0.1:{closed_port}/db")
    error = await bare_cli.error("audit")
    assert "PostgreSQL is unavailable" in error
    assert "hunter2" not in error
    (tmp_path / "stepmeter.toml").write_text('enforcment = "strict"')
    assert 'stepmeter.toml: unknown setting "enforcment"' in await bare_cli.error("audit")


@pytest.mark.parametrize(
    ("amount", "shown"),
    [("0", "$0.00"), ("-0.0000123", "-$0.000012"), ("0.025", "$0.0250"), ("1234.567", "$1,234.57")],
)
def test_a_small_cost_is_never_shown_as_nothing(amount, shown):
    assert money(Decimal(amount)) == shown


def test_help_loads_no_heavy_library_and_a_fault_shows_no_variables(bare_shell):
    script = """
import sys
from stepmeter.cli import main
main(["--help"])
print("loaded:", sorted({"sqlalchemy", "fastapi", "openai", "anthropic", "stripe"} & set(sys.modules)))
from stepmeter.core import encryption
def generate_key():
    secret = "hunter" + str(2)
    raise ZeroDivisionError
encryption.generate_key = generate_key
main(["encryption", "generate"])
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "loaded: []" in done.stdout
    assert "ZeroDivisionError" in done.stderr
    assert "hunter2" not in done.stderr


def every_command(command=None, path=()):
    command = command or typer.main.get_command(app)
    if not hasattr(command, "commands"):
        yield " ".join(path), command
    for name, child in getattr(command, "commands", {}).items():
        yield from every_command(child, (*path, name))


def test_the_manual_has_every_command_with_its_options():
    manual = (Path(__file__).parents[2] / "docs/reference/cli.md").read_text()
    commands = dict(every_command())
    assert len(commands) > 30
    for name, command in commands.items():
        row = re.search(rf"^\| `{name}(?: [^`]*)?` \|", manual, re.MULTILINE)
        assert row, name
        flags = {flag for each in command.params for flag in each.secondary_opts or each.opts}
        assert {flag for flag in flags if flag.startswith("--")} - {"--json"} == set(
            re.findall(r"--[\w-]+", row[0])
        ), name
