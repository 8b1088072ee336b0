from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack

import anthropic
import httpx2
import openai
import pytest
from temporalio import activity

from tests.integrations.calls import NO_CERTIFICATES, RunsActivity


@pytest.fixture
def provider_env(stand_in, monkeypatch):
    """The SDKs find the stand-in as they would find the provider."""
    quiet = {"OPENAI_AGENTS_DISABLE_TRACING": "1", "PYDANTIC_AI_NO_VERSION_CHECK": "1"}
    for name, value in (stand_in.env | quiet).items():
        monkeypatch.setenv(name, value)


@pytest.fixture
async def sdk(meter, provider_env):
    """Makes the SDK client for an API."""
    async with AsyncExitStack() as stack:

        def make(api="responses", *, sync=False, **options):
            kinds = (anthropic.AsyncAnthropic, anthropic.Anthropic)
            kinds = kinds if api == "messages" else (openai.AsyncOpenAI, openai.OpenAI)
            http = (httpx2.AsyncClient, httpx2.Client)[sync](verify=NO_CERTIFICATES)
            client = kinds[sync](**{"http_client": http, **options})
            (stack.callback if sync else stack.push_async_callback)(client.close)
            return client

        yield make


@pytest.fixture
def serving(serve):
    """Starts a worker on which `RunsActivity` runs a function."""
    with ThreadPoolExecutor(4) as threads:

        async def start(function, **options):
            is_defined = hasattr(function, "__temporal_activity_definition")
            activities = [function if is_defined else activity.defn(name="work")(function)]
            return await serve(RunsActivity, activities=activities, activity_executor=threads, **options)

        yield start
