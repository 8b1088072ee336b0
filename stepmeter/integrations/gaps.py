"""Model calls that are seen and cannot be metered."""

import logging
from dataclasses import dataclass, field

from stepmeter.core.errors import InvalidRequest

_logger = logging.getLogger(__name__)

_MAX_WARNINGS = 1000
_REMEDIES = {
    "no_payer": "nobody pays for it. Start the activity under `with bill_to(organization_id):`",
    "no_context": (
        "it is outside `bill_to`, or on a thread that has lost it. Put `with bill_to(organization_id):` "
        "around it, and use `asyncio.to_thread` in place of `run_in_executor` or a thread pool"
    ),
    "unknown_provider": (
        "its address is no provider's `base_url`. Add it under [providers] in stepmeter.toml, with "
        'api = "gemini" for Google\'s own API and api = "converse" for Bedrock\'s'
    ),
    "unpriced_endpoint": (
        "Stepmeter cannot price this endpoint, a background response or a request that names no model. "
        'Make it in a `@metered` activity, or for images and audio set meter_sdk_calls = "all"'
    ),
}


@dataclass(frozen=True)
class Gaps:
    refuses: bool
    _warned: set[tuple[str, str]] = field(default_factory=set)

    def found(self, reason: str, address: str, activity_type: str | None) -> InvalidRequest | None:
        """Warns once of each reason in each place. Returns the refusal, if such calls are refused."""
        place = f'in the activity "{activity_type}"' if activity_type else "outside any activity"
        outcome = "was refused (`refuse_unmetered_calls`)" if self.refuses else "is not metered"
        message = f"A model call to {address} {place} {outcome}: {_REMEDIES[reason]}."
        if (reason, place + address) not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add((reason, place + address))
            _logger.warning("%s", message)
        return InvalidRequest(message) if self.refuses else None
