"""What can be checked of the Docker set-up without a Docker engine."""

import json
import re
import subprocess
import tomllib
from pathlib import Path

import pytest
import typer
import yaml
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from temporalio.api.operatorservice.v1 import ListSearchAttributesRequest
from temporalio.client import Client

from stepmeter.cli.app import app
from stepmeter.dev.temporal import LocalTemporal
from stepmeter.settings import Settings

ROOT = Path(__file__).parents[1]
COMPOSE = (ROOT / "docker-compose.yml").read_text()
DOCKERFILE = (ROOT / "Dockerfile").read_text()
SERVICES = yaml.safe_load(COMPOSE)["services"]
JOBS = {"migrate", "temporal-schema", "temporal-namespace"}


def test_images_are_pinned_to_a_release():
    images = [service["image"] for service in SERVICES.values() if "build" not in service]
    images += re.findall(r"^FROM (\S+:\S+)", DOCKERFILE, re.MULTILINE)
    assert len(images) == 6
    assert [image for image in images if not re.search(r":\d+\.\d+", image)] == []


def test_temporal_schema_tools_match_the_server():
    assert len({SERVICES[name]["image"].split(":")[1] for name in ("temporal", "temporal-schema")}) == 1


def test_ports_are_published_on_loopback_only():
    ports = [port for service in SERVICES.values() for port in service.get("ports", [])]
    assert [port.split(":")[0] for port in ports] == ["127.0.0.1"] * 4


def test_every_server_has_a_health_check_and_restarts():
    servers = {"postgres", "temporal", "temporal-ui", "worker", "web"}
    assert {name for name, each in SERVICES.items() if "healthcheck" in each and "restart" in each} == servers
    assert set(SERVICES) == servers | JOBS


def test_services_wait_for_jobs_to_finish_and_servers_to_be_healthy():
    for service in SERVICES.values():
        for name, dependency in service.get("depends_on", {}).items():
            assert name in SERVICES
            expected = "service_completed_successfully" if name in JOBS else "service_healthy"
            assert dependency["condition"] == expected


@pytest.mark.parametrize("name", ["worker", "web"])
def test_stepmeter_starts_after_the_migration_and_may_drain(name):
    assert set(SERVICES[name]["depends_on"]) == {"migrate", "temporal-namespace"}
    assert SERVICES[name]["stop_grace_period"] == "2m"


def test_every_stepmeter_command_in_the_docker_files_parses():
    lines = [each["command"] for each in SERVICES.values() if "build" in each]
    lines += [SERVICES["worker"]["healthcheck"]["test"][2:], ["encryption", "generate"]]
    lines += [json.loads(re.search(r"^CMD (.+)", DOCKERFILE, re.MULTILINE)[1])]
    assert len(lines) == 6
    for words in lines:
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command, words = command.commands[words[0]], words[1:]
        assert command.make_context("stepmeter", list(words)).args == []


def test_no_secret_has_a_value_in_the_repository():
    secret = r"\w*(?:KEYS?|TOKEN|SECRET|PASSWORD|PWD)"
    for service in SERVICES.values():
        for name, value in service["environment"].items():
            if re.fullmatch(secret, name):
                assert re.fullmatch(r"\$\{\w+(:-|:\?.+)\}", value), name
    assert ":?" in SERVICES["worker"]["environment"]["STEPMETER_ENCRYPTION_KEYS"]
    assert re.findall(rf"^{secret}=.+", (ROOT / ".env.example").read_text(), re.MULTILINE) == []


def test_the_example_environment_lists_every_variable():
    listed = re.findall(r"^(?:# )?(\w+)=", (ROOT / ".env.example").read_text(), re.MULTILINE)
    assert set(re.findall(r"\$\{(\w+)", COMPOSE)) <= set(listed)


def test_the_example_environment_and_default_file_give_default_settings(tmp_path, monkeypatch):
    (tmp_path / ".env").write_text((ROOT / ".env.example").read_text())
    monkeypatch.chdir(tmp_path)
    assert Settings.load(ROOT / "docker" / "stepmeter.toml").plans == Settings().plans


def test_mounted_files_exist():
    sources = set(re.findall(r"\./(docker/[\w./-]+)", COMPOSE))
    assert len(sources) == 4
    assert [source for source in sources if not (ROOT / source).exists()] == []


def test_the_image_is_not_root_and_copies_only_what_its_context_holds():
    assert re.findall(r"^USER (.+)", DOCKERFILE, re.MULTILINE) == ["10001"]
    lines = re.findall(r"^COPY (?!--from)(.+) \S+$", DOCKERFILE, re.MULTILINE)
    allowed = re.findall(r"^!(.+)", (ROOT / ".dockerignore").read_text(), re.MULTILINE)
    assert sorted(" ".join(lines).split()) == sorted(allowed)


def test_constraints_pin_every_requirement_within_its_range():
    file = tomllib.loads((ROOT / "pyproject.toml").read_text())
    project, tools = file["project"], file["dependency-groups"].values()
    pins = re.findall(r"^(\S+)==(\S+)", (ROOT / "constraints.txt").read_text(), re.MULTILINE)
    versions = {canonicalize_name(name): version for name, version in pins}
    for group in (project["dependencies"], *project["optional-dependencies"].values(), *tools):
        for requirement in (Requirement(each) for each in group if isinstance(each, str)):
            assert versions[canonicalize_name(requirement.name)] in requirement.specifier


async def test_the_namespace_script_can_run_at_every_start(tmp_path):
    with LocalTemporal(ui=False) as server:
        env = {"TEMPORAL_ADDRESS": server.address, "TEMPORAL_NAMESPACE": "fresh", "HOME": str(tmp_path)}
        run_twice("create-namespace.sh", {**env, "PATH": f"{server.binary.parent}:/usr/bin:/bin"})
        client = await Client.connect(server.address)
        request = ListSearchAttributesRequest(namespace="fresh")
        attributes = await client.operator_service.list_search_attributes(request)
        assert "StepmeterOrganization" in attributes.custom_attributes


def run_twice(script: str, env: dict[str, str]) -> None:
    for _ in range(2):
        subprocess.run(["/bin/sh", ROOT / "docker" / "temporal" / script], env=env, check=True)
