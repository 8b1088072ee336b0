"""`demo` and `dev`, as real processes. `.ci/run` runs the demo from the wheel, without a terminal."""

import re
import shlex
import signal
import socket

import httpx2
import pytest
from temporalio.client import Client

from stepmeter import ConfigurationError, Settings, Stepmeter, invoke
from stepmeter.demo.providers import live_providers
from stepmeter.dev.stack import local_stack
from tests.cli.processes import survivors


async def test_the_demo_tells_its_story_and_stays_up_on_a_terminal(spawn, monkeypatch, tmp_path, closed_port):
    (tmp_path / "stepmeter.toml").write_text("self_hosted = true")
    for name in ("STEPMETER_DATABASE_URL", "OPENAI_BASE_URL", "http_proxy"):
        monkeypatch.setenv(name, f"http://127.0.0.1:{closed_port}")
    demo = spawn("demo", terminal=True)
    await demo.says("Ctrl-C stops")
    story = [
        "stand-in provider",
        "995 of 1,000 credits on starter",
        r"Classify the ticket openai:\S+ \d+ 1",
        r"Draft a reply anthropic:\S+ \d+ 1",
        r"openai:\S+ maria 3 \d+ 3 \$\S+ anthropic:\S+ maria 2 \d+ 2 \$",
        "1,000 of 1,000 credits on starter",
        "QuotaExceeded",
        "POST /webhooks/stripe customer.subscription.updated, signed: 200",
        "1,001 of 5,000 credits on growth",
        "899 of 1,000 credits on starter, 101 left",
        r"Tools: find_order, track_parcel Answer \(3 credits\)",
        r"Top-up: 1,000 credits for \$30.00, paid",
        "902 of 1,000 credits on starter, 1,098 left",
        "Yesterday 7 5 18 Today 3 2 18",
        "Refund: 5 credits given back for ticket-4821 The same again: 0 credits",
        "996 of 5,000 credits on growth",
        # Acme's 1,001 less its 5, Globex's 902, Initech's 310 and Hooli's 2.
        "less refunds: allowance 2,210, refill 8",
        r"Packs and grants 0 1,000 0 0 0 1,000 Paid for and not yet spent: \$30.00",
        r"initech 310 \$\S+ \$\S+ -\$",
    ]
    assert re.search(".*".join(story), " ".join(demo.output.split())), demo.output

    assert "Unknown" not in demo.output

    run, dashboard = re.findall(r"http://\S+", demo.output)
    async with httpx2.AsyncClient(trust_env=False, follow_redirects=True, timeout=60) as http:
        page = (await http.get(dashboard)).text
        assert ("(sample)" in page, "Paid for, not used" in page, ">free<" in page) == (True, False, False)
        usage = run.replace("/namespaces", "/api/v1/namespaces").rpartition("/")[0] + "/query/run_usage"
        token = {"X-CSRF-Token": (await http.get(run)).cookies.get("_csrf") or http.cookies["_csrf"]}
        assert (await http.post(usage, json={}, headers=token)).is_success
        described = await http.get(run.replace("/namespaces", "/api/v1/namespaces").rpartition("/")[0])
        assert described.json()["workflowExecutionInfo"]["execution"]["runId"] == run.rpartition("/")[2]

    servers = demo.descendants()
    demo.signal(signal.SIGINT)
    assert await demo.status() == 0
    assert survivors(servers) == []
    assert not re.search("WARN|ERROR|Traceback", demo.output)
    assert [path.name for path in tmp_path.iterdir()] == ["stepmeter.toml"]


async def test_a_live_demo_uses_the_keys_that_are_set(bare_cli, stand_in, monkeypatch):
    assert "--live needs OPENAI_API_KEY or ANTHROPIC_API_KEY" in await bare_cli.error("demo", "--live")
    own = {name: value for name, value in stand_in.env.items() if name.startswith("ANTHROPIC")}
    for name, value in own.items():
        monkeypatch.setenv(name, value)
    providers = live_providers()
    assert (providers.env, [model.split(":")[0] for model in providers.models]) == (own, ["anthropic"])


async def test_dev_survives_taken_ports_and_keeps_its_data(spawn, stand_in, monkeypatch, tmp_path):
    data = tmp_path / ".stepmeter"
    for name, value in stand_in.env.items():
        monkeypatch.setenv(name, value)

    async def one_session(port, number):
        flags = ("--port", "--temporal-port", "--ui-port", "--postgres-port")
        dev = spawn("dev", *(f"{flag}={port}" for flag in flags))
        await dev.says("TEMPORAL_TLS=false")
        lines = (data / "env").read_text().splitlines()
        assert all(line in dev.output for line in lines)
        env = dict(shlex.split(line)[1].split("=", 1) for line in lines)
        client = await Client.connect(env["TEMPORAL_ADDRESS"])
        await invoke(client, "Hi", model="openai:gpt-6-luna", organization_id="acme", idempotency_key="once")
        async with Stepmeter(Settings.load(env=env)) as meter:
            assert (await meter.quota("acme").status()).used == 1
        async with httpx2.AsyncClient(trust_env=False, follow_redirects=True, timeout=60) as http:
            assert "acme" in (await http.get(re.search(r"Dashboard +(\S+)", dev.output)[1])).text
        servers = dev.descendants()
        dev.signal(number)
        assert await dev.status() == 0
        assert survivors(servers) == []
        return env["STEPMETER_ENCRYPTION_KEYS"], env["STEPMETER_API_TOKEN"]

    with socket.create_server(("127.0.0.1", 0)) as taken:
        secrets = await one_session(taken.getsockname()[1], signal.SIGTERM)
    assert await one_session(0, signal.SIGINT) == secrets
    assert len(stand_in.requests) == 1
    assert {(data / name).stat().st_mode & 0o77 for name in ("env", "secrets.json")} == {0}


def test_dev_leaves_a_folder_of_the_users_alone(tmp_path):
    (tmp_path / "env").write_text("mine")
    with pytest.raises(ConfigurationError, match="holds other files"), local_stack(tmp_path):
        pass
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("env", "mine")]
