"""Serves an app with uvicorn, because how a real server decodes paths and logs them is under test."""

import asyncio
from contextlib import asynccontextmanager, nullcontext

import httpx2
import uvicorn

from stepmeter.web.server import listen

TOKEN = "operator-token-0123456789abcdef"
BEARER = {"Authorization": f"Bearer {TOKEN}"}
HTML = {"Accept": "text/html"}


@asynccontextmanager
async def serving(app, **options):
    """Yields a client for the app, with no credentials."""
    with listen("127.0.0.1", 0) as listener:
        server = uvicorn.Server(uvicorn.Config(app, log_config=None, ws="none", **options))
        server.capture_signals = nullcontext
        running = asyncio.create_task(server.serve([listener]))
        try:
            address = f"http://127.0.0.1:{listener.getsockname()[1]}"
            async with httpx2.AsyncClient(
                base_url=address, trust_env=False, verify=False, timeout=60
            ) as client:
                yield client
        finally:
            server.should_exit = True
            await running
