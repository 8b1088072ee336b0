"""The fixture `stand_in_sdks`, with google-genai, aiobotocore and litellm."""

import litellm
import pytest
from aiobotocore.session import get_session
from google import genai

from tests.integrations import developer
from tests.integrations.clouds import CONVERSATION, GEMINI, NOVA
from tests.integrations.developer import REAL_KEY, assert_redirected

real = developer.real
either_time = pytest.mark.parametrize("is_early", [False, True], ids=["in the test", "at import time"])


@either_time
@pytest.mark.parametrize("options", [{}, {"vertexai": True, "project": "p", "location": "global"}])
async def test_google_genai_reaches_the_stand_in(options, is_early, real, request):
    early = genai.Client(**options) if is_early else None
    stand_in = request.getfixturevalue("stand_in_sdks")
    stand_in.script("One", "Two")

    client = early or genai.Client(**options)
    assert client.models.generate_content(model=GEMINI, contents="Hello").text == "One"
    assert (await client.aio.models.generate_content(model=GEMINI, contents="Hello")).text == "Two"

    await client.aio.aclose()
    assert_redirected(real, stand_in, calls=2)


async def test_an_earlier_client_of_aiobotocore_reaches_the_stand_in(real, request):
    async with get_session().create_client("bedrock-runtime", region_name="us-east-1") as client:
        stand_in = request.getfixturevalue("stand_in_sdks")
        await client.converse(**CONVERSATION)

    assert_redirected(real, stand_in)


@pytest.mark.parametrize("has_own_address", [False, True])
@pytest.mark.parametrize(
    ("model", "path"),
    [
        ("openai/gpt-4o", "/v1"),
        ("azure/gpt-4o", ""),
        ("anthropic/claude-haiku-4-5", ""),
        (f"gemini/{GEMINI}", "/v1beta"),
        (f"bedrock/{NOVA}", ""),
    ],
)
async def test_litellm_reaches_the_stand_in(model, path, has_own_address, real, stand_in_sdks):
    stand_in_sdks.script("One", "Two")
    asked = {"model": model, "messages": [{"role": "user", "content": "Hello"}]}
    if has_own_address:
        # For Bedrock, litellm prefers the variable to `api_base`, and signs with the keys of AWS.
        asked |= {"api_base": real.url + path} | ({} if "bedrock" in model else {"api_key": REAL_KEY})

    assert litellm.completion(**asked).choices[0].message.content == "One"
    assert (await litellm.acompletion(**asked)).choices[0].message.content == "Two"

    assert_redirected(real, stand_in_sdks, calls=2)
