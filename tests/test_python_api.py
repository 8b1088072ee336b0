"""The Python reference against the code. What that page lists is kept in every later release."""

import dataclasses
import importlib
import inspect
import re
from pathlib import Path

import pytest

from stepmeter import Settings, Stepmeter

(PATH,) = (Path(__file__).parents[1] / "docs").glob("**/python-api.md")
PAGE = PATH.read_text()
MODULES = ["stepmeter", "stepmeter.billing", "stepmeter.testing", "stepmeter.testing.stripe", "stepmeter.web"]
SERVICES = {
    "The methods of `Stepmeter`": lambda meter: meter,
    "`meter.organizations`": lambda meter: meter.organizations,
    "`meter.quota(id)`": lambda meter: meter.quota("acme"),
    "`meter.usage`": lambda meter: meter.usage,
    "`meter.billing`": lambda meter: meter.billing,
    "`meter.models`": lambda meter: meter.models,
    "`meter.credentials(id)`": lambda meter: meter.credentials("acme"),
}


def section(heading):
    return PAGE.split(f"# {heading}\n")[1].split("\n#")[0]


@pytest.mark.parametrize("module", MODULES)
def test_every_exported_name_is_listed(module):
    listed = set(re.findall(r"`(?:await )?(\w+)[`(]", PAGE))

    assert set(importlib.import_module(module).__all__) - listed == set()


@pytest.mark.parametrize("heading", SERVICES)
async def test_every_method_is_listed_with_its_arguments(heading):
    async with Stepmeter(Settings.load(env={})) as meter:
        methods = inspect.getmembers(SERVICES[heading](meter), inspect.ismethod)
    rows = re.findall(r"^\| `(?:await )?(?:meter\.)?(\w+)\((.*?)\)` \|", section(heading), re.MULTILINE)

    assert {name: re.findall(r"(?:^|, )\**(\w+)", arguments) for name, arguments in rows} == {
        name: list(inspect.signature(method).parameters) for name, method in methods if name[0] != "_"
    }


@pytest.mark.parametrize("module", ["stepmeter.records", "stepmeter.stats", "stepmeter.billing"])
def test_every_listed_record_has_all_its_fields(module):
    rows = re.findall(r"^\| `(\w+)` \| (.*?) \|", section(f"`{module}`"), re.MULTILINE)
    cells = {record: re.findall(r"`(\w+)`", cell) for record, cell in rows}

    def listed(name):
        """A cell can begin with another record, which stands for that record's fields."""
        return [field for each in cells[name] for field in listed(each)] if name in cells else [name]

    assert cells
    for name in cells:
        fields = dataclasses.fields(getattr(importlib.import_module(module), name))
        assert listed(name) == [field.name for field in fields]


def test_settings_gain_no_method_by_accident():
    """Programs may call these, so they stay. A new helper belongs in a function that takes the settings."""
    ours = [each for each in Settings.__mro__ if each.__module__.startswith("stepmeter")]

    assert {name for each in ours for name in vars(each) if name[0] != "_"} == {
        *("load", "model_config", "provider", "model", "is_on_platform", "can_match", "credit_format")
    }
