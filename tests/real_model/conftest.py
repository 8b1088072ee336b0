"""Points `meter` at llama.cpp: `openai:` is its Responses API, `anthropic:` its Messages, `llama:` its Chat
Completions, and `vectors:` its embeddings. It has one model for each, and takes any name for it.
"""

import re
import signal
import sys
from contextlib import contextmanager
from pathlib import Path

import httpx2
import pytest

from stepmeter.dev import conda
from stepmeter.dev.folder import DataFolder
from stepmeter.dev.ports import HOST, choose_port
from stepmeter.dev.process import ServerProcess, start_server
from tests.real_model import models


class Llama:
    """One llama.cpp server."""

    key = "sk-llama-5Tn8Qw2Zx7Rk"
    port = 0

    @property
    def url(self):
        return f"http://{HOST}:{self.port}"

    def ask(self, path, body=None):
        options = {"headers": {"authorization": f"Bearer {self.key}"}, "trust_env": False, "timeout": 60}
        return httpx2.request("POST" if body else "GET", self.url + path, json=body, **options)

    def is_ready(self):
        try:
            return self.ask("/props").is_success
        except httpx2.TransportError:
            return False

    def tokens(self):
        """How many it has read and written so far, by its own meters. Cached ones are not read again."""
        meters = dict(re.findall(r"(?m)^llamacpp:(\w+) (\S+)", self.ask("/metrics").text))
        return int(meters["prompt_tokens_total"]), int(meters["tokens_predicted_total"])


@contextmanager
def serving(model, *options):
    # The other builds for Linux bring gigabytes of GPU libraries.
    build = "cpu*" if sys.platform == "linux" else "*"
    program = conda.install("llama.cpp", "9222", "llama-server", build=build, otherwise="run `make test`")
    command = [program, "--model", models.gguf_file(model), "--api-key", Llama.key, "--host", HOST, *options]
    command += ["--metrics", "--offline", "--parallel", "1", "--threads", "1"]
    server, folder = Llama(), DataFolder(None, "llama")

    def launch():
        server.port = choose_port()
        return ServerProcess(
            [*command, "--port", server.port], folder=folder, lock=lock, env={}, stop_signal=signal.SIGKILL
        )

    with folder.lock() as lock:
        process = start_server(launch, server.is_ready)
    yield server
    process.stop()


@pytest.fixture(scope="session")
def llama():
    template = ["--jinja", "--chat-template-file", Path(__file__).with_name("chat.jinja")]
    with serving(models.CHAT, "--ctx-size", "1024", "--temp", "0", "--predict", "100", *template) as server:
        yield server


@pytest.fixture(scope="session")
def embedder():
    with serving(models.EMBEDDING, "--embeddings") as server:
        yield server


@pytest.fixture
def stepmeter_env(stepmeter_env, request, llama, embedder):
    providers = {
        name: {"base_url": f"{server.url}/v1", "api_key_env": "OPENAI_API_KEY"}
        for name, server in {"llama": llama, "vectors": embedder}.items()
    }
    # llama.cpp holds the model to a schema only on Chat Completions.
    providers |= {name: {"structured_output": "prompt"} for name in ("openai", "anthropic")}
    request.applymarker(pytest.mark.stepmeter(providers=providers))
    return stepmeter_env | {
        "OPENAI_BASE_URL": f"{llama.url}/v1",
        "ANTHROPIC_BASE_URL": llama.url,
        "OPENAI_API_KEY": llama.key,
        "ANTHROPIC_API_KEY": llama.key,
    }


@pytest.fixture
def charged(llama, books):
    """Checks that the books hold this many steps, with the tokens that the server has counted meanwhile."""
    read_before, written_before = llama.tokens()

    def check(steps):
        read, written = llama.tokens()
        [row] = books.rows()
        assert (row["calls"], books.counters()) == (steps, (steps, 0))
        ours = row["input_tokens"] - row["cache_read_tokens"], row["output_tokens"]
        assert ours == (read - read_before, written - written_before)

    return check
