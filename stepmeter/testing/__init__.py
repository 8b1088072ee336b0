"""For testing workflows that use Stepmeter. The pytest fixtures are in `stepmeter.testing.fixtures`."""

from stepmeter.testing.provider import Answer, Failure, ProviderRequest, RawReply, StandInProvider

__all__ = ["Answer", "Failure", "ProviderRequest", "RawReply", "StandInProvider"]
