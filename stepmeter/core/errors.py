"""Every error Stepmeter raises, and how each crosses Temporal's history with its type intact."""

from collections.abc import Callable
from datetime import datetime, timedelta
from typing import Any, ClassVar, Literal, Self

from temporalio.exceptions import ApplicationError, ApplicationErrorCategory

from stepmeter.core.requests import Usage
from stepmeter.core.results import Receipt, receipt_fields

Budget = Literal["organization", "user", "team", "workflow", "cap", "plan"]
ProviderErrorKind = Literal[
    "auth",
    "bad_request",
    "connection",
    "context_length",
    "not_found",
    "out_of_money",
    "rate_limit",
    "server",
    "timeout",
]


def _fact(name: str, read: Callable[[Any], Any] = lambda value: value) -> Any:
    """A read-only attribute, kept among the facts that cross history."""
    return property(lambda error: read(error._facts[name]))


class StepmeterError(ApplicationError):
    """The base of all Stepmeter errors.

    It is an `ApplicationError`, so that one left uncaught fails the workflow instead of retrying its task.
    """

    _expected: ClassVar[bool] = False

    def __init__(
        self,
        message: str,
        facts: dict[str, Any] | None = None,
        *,
        retryable: bool = False,
        retry_after: timedelta | None = None,
    ) -> None:
        super().__init__(
            message,
            *([facts] if facts else []),
            type=type(self).__name__,
            non_retryable=not retryable,
            next_retry_delay=retry_after,
            category=(
                ApplicationErrorCategory.BENIGN if self._expected else ApplicationErrorCategory.UNSPECIFIED
            ),
        )
        self._facts = facts or {}

    def __str__(self) -> str:
        return self.message

    @classmethod
    def find(cls, error: BaseException | None) -> Self | None:
        """The error of this class behind a `WorkflowFailureError` or any other wrapping, or in a group."""
        pending, seen = [error], set()
        for each in pending:
            if each is None or id(each) in seen:
                continue
            seen.add(id(each))
            typed = each if isinstance(each, StepmeterError) else _rebuild(each)
            if isinstance(typed, cls):
                return typed
            pending += each.exceptions if isinstance(each, BaseExceptionGroup) else ()
            pending.append(each.__cause__ if each.__suppress_context__ else each.__context__)
        return None


class InvalidRequest(StepmeterError):
    """The request was refused as written. Nothing was charged or changed.

    No provider was called either, unless the message says that its answer is too large to be delivered.
    """


class ConfigurationError(StepmeterError):
    """A setting, a secret or the database schema is missing or wrong."""


class OrganizationNotFound(StepmeterError):
    """No organization has this id."""


class DatabaseUnavailable(StepmeterError):
    """PostgreSQL could not be reached in time, or refuses all such work for now. The message says which."""


class CredentialError(StepmeterError):
    """The organization prefers its own keys, but none can serve the step. No credit was spent instead."""


class QuotaExceeded(StepmeterError):
    """The step was refused before any provider was called."""

    _expected = True

    organization_id: str = _fact("organization_id", str)
    budget: Budget = _fact("budget")
    """Which limit refused the step. `used` and `limit` are that limit's.

    "cap" is one of the plan's `caps` or its `concurrent_calls`, and "plan" is its `allowed_models`.
    """
    used: int = _fact("used", int)
    limit: int = _fact("limit", int)

    @property
    def renews_at(self) -> datetime | None:
        """When the limit next has room. None if time alone brings none, as in a trial."""
        renews_at = self._facts["renews_at"]
        return datetime.fromisoformat(renews_at) if renews_at else None


class ProviderError(StepmeterError):
    """No answer reached the step. A provider's failure is never charged."""

    kind: ProviderErrorKind = _fact("kind")
    provider: str = _fact("provider", str)
    status: int | None = _fact("status")
    """The HTTP status, if there was a reply."""
    provider_type: Literal["SYSTEM", "CUSTOM"] | None = _fact("provider_type")
    """Whose key made the call; None if the attempt timed out before saying."""

    @classmethod
    def of(
        cls,
        kind: ProviderErrorKind,
        message: str,
        *,
        provider: str,
        status: int | None = None,
        retryable: bool = False,
        retry_after: timedelta | None = None,
        provider_type: Literal["SYSTEM", "CUSTOM"] | None = None,
        usage: Usage | None = None,
    ) -> Self:
        facts: dict[str, Any] = {
            "kind": kind,
            "provider": provider,
            "status": status,
            "provider_type": provider_type,
        }
        if usage is not None:
            facts["usage"] = dict(vars(usage))
        return cls(message, facts, retryable=retryable, retry_after=retry_after)

    @property
    def usage(self) -> Usage | None:
        """The tokens that the provider counted before it failed, if it said."""
        counts = self._facts.get("usage")
        return Usage(**counts) if counts else None

    @property
    def retryable(self) -> bool:
        return not self.non_retryable


class InvalidOutput(StepmeterError):
    """The model answered, and the step was charged, but the answer does not fit `output`."""

    text: str = _fact("text", str)
    """The answer as given, up to its first 100,000 characters."""
    finish_reason: str = _fact("finish_reason", str)

    @property
    def receipt(self) -> Receipt:
        """What the step used and was charged."""
        return Receipt(**receipt_fields(self._facts["receipt"]))


_BY_NAME = {subclass.__name__: subclass for subclass in StepmeterError.__subclasses__()}
_BY_NAME[StepmeterError.__name__] = StepmeterError


def _rebuild(error: BaseException) -> StepmeterError | None:
    if not isinstance(error, ApplicationError) or error.type not in _BY_NAME:
        return None
    facts = error.details[0] if error.details else None
    subclass = _BY_NAME[error.type]
    # A user's own error may share a name with ours; it will not share the facts.
    if subclass in (QuotaExceeded, ProviderError, InvalidOutput) and not isinstance(facts, dict):
        return None
    return subclass(
        error.message,
        facts if isinstance(facts, dict) else None,
        retryable=not error.non_retryable,
        retry_after=error.next_retry_delay,
    )
