"""Sends an export as a file."""

import re
from collections.abc import AsyncIterator
from typing import Any

from starlette.responses import StreamingResponse

BYTE_ORDER_MARK = "\ufeff"
"""Without it, Excel reads a file that was opened by a click as something other than UTF-8."""

CSV_ROUTE: dict[str, Any] = {
    "response_class": StreamingResponse,
    "responses": {200: {"content": {"text/csv": {}}}},
}
"""The options that describe such a route in the OpenAPI document."""


async def csv_download(title: str, chunks: AsyncIterator[str], lead: str = "") -> StreamingResponse:
    # Read before the status line is sent, so that a refusal is still an error and not an empty file.
    header = await anext(chunks)

    async def body() -> AsyncIterator[str]:
        yield lead + header
        async for chunk in chunks:
            yield chunk

    name = "-".join(re.findall(r"[A-Za-z0-9]+", title))[:80]
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(body(), headers=headers, media_type="text/csv")
