"""What a step's path shares."""

from stepmeter.accounts.store import Store
from stepmeter.core.background import Background
from stepmeter.core.encryption import Keyring
from stepmeter.providers.gateway import Gateway
from stepmeter.settings import Settings


class Ledger(Store):
    def __init__(self, settings: Settings) -> None:
        super().__init__(settings)
        self.may_hold = "strict" in (settings.enforcement, *(p.enforcement for p in settings.plans.values()))
        self.background = Background()
        self.keyring = Keyring(settings.secrets.encryption_keys)
        self.gateway = Gateway()

    async def close(self) -> None:
        await self.background.drain(self.settings.database_timeout_seconds)
        await self.gateway.aclose()
        await super().close()
