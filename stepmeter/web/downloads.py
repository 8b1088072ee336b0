"""Sends a usage export as a file."""

import re
from collections.abc import AsyncIterator

from starlette.responses import StreamingResponse


async def csv_download(organization_id: str, chunks: AsyncIterator[str], lead: str = "") -> StreamingResponse:
    # Read before the status line is sent, so that a refusal is still an error and not an empty file.
    header = await anext(chunks)

    async def body() -> AsyncIterator[str]:
        yield lead + header
        async for chunk in chunks:
            yield chunk

    name = "-".join(["usage", *re.findall(r"[A-Za-z0-9]+", organization_id)])[:80]
    headers = {"Content-Disposition": f'attachment; filename="{name}.csv"'}
    return StreamingResponse(body(), headers=headers, media_type="text/csv")
