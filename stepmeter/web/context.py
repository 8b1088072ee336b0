"""What a route needs from the app that serves it."""

import asyncio
from typing import Annotated

from fastapi import Depends, Request
from temporalio.client import Client

from stepmeter.client.connection import connect
from stepmeter.core import checks
from stepmeter.meter import Stepmeter
from stepmeter.settings import Settings


class Temporal:
    """Connects when a client is first needed, so that the app starts while Temporal is down."""

    def __init__(self, settings: Settings, client: Client | None) -> None:
        self._settings = settings
        self._client = None if client is None else checks.temporal_client(client)
        self._connecting = asyncio.Lock()

    async def client(self) -> Client:
        async with self._connecting:
            if self._client is None:
                self._client = await connect(self._settings)
            return self._client


async def _meter(request: Request) -> Stepmeter:
    meter: Stepmeter = request.app.state.meter
    return meter


Meter = Annotated[Stepmeter, Depends(_meter)]
