"""These tests need libraries whose pins conflict with ours. `make test-frameworks` runs them."""

import os

import pytest

from tests.integrations.clouds import AWS, stepmeter_settings  # noqa: F401

# Before they are imported: no library may fetch anything, or look for a credential.
os.environ |= {
    "LITELLM_LOCAL_MODEL_COST_MAP": "True",
    "LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS": "True",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ACCESS_KEY_ID": AWS["aws_access_key_id"],
    "AWS_SECRET_ACCESS_KEY": AWS["aws_secret_access_key"],
    "AWS_REGION": AWS["region_name"],
    "GOOGLE_API_KEY": "AIzaStandInPlatform",
    "GOOGLE_GENAI_USE_VERTEXAI": "false",
    "GOOGLE_API_USE_CLIENT_CERTIFICATE": "false",
    "NO_GCE_CHECK": "true",
}


@pytest.fixture(autouse=True)
def at_the_stand_in(stand_in, monkeypatch):
    for name in ("GOOGLE_GEMINI_BASE_URL", "GOOGLE_VERTEX_BASE_URL", "AWS_ENDPOINT_URL"):
        monkeypatch.setenv(name, stand_in.url)
