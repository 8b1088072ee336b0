"""Meters AI calls in Temporal workflows: every answered step is charged once, an unanswered one never."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stepmeter.client.invoke import invoke, stream_invoke
from stepmeter.client.streams import read_stream
from stepmeter.core.errors import (
    ConfigurationError,
    CredentialError,
    DatabaseUnavailable,
    InvalidOutput,
    InvalidRequest,
    OrganizationNotFound,
    ProviderError,
    QuotaExceeded,
    StepmeterError,
)
from stepmeter.core.messages import Document, Image, Message, Tool, ToolCall
from stepmeter.core.metered import metered
from stepmeter.core.requests import Usage
from stepmeter.core.results import EmbedResult, LlmResult, Receipt, RunUsage, StreamEvent
from stepmeter.integrations.reported import report_usage
from stepmeter.records import Alert, QuotaStatus, UsageRequest
from stepmeter.settings import Settings
from stepmeter.workflows.covering import fresh_answers
from stepmeter.workflows.payer import bill_to
from stepmeter.workflows.run import run_usage
from stepmeter.workflows.steps import embed_step, llm_step

if TYPE_CHECKING:
    from stepmeter.meter import Stepmeter
    from stepmeter.worker import LeavingPlugin, StepmeterPlugin

__all__ = [
    "Alert",
    "ConfigurationError",
    "CredentialError",
    "DatabaseUnavailable",
    "Document",
    "EmbedResult",
    "Image",
    "InvalidOutput",
    "InvalidRequest",
    "LeavingPlugin",
    "LlmResult",
    "Message",
    "OrganizationNotFound",
    "ProviderError",
    "QuotaExceeded",
    "QuotaStatus",
    "Receipt",
    "RunUsage",
    "Settings",
    "Stepmeter",
    "StepmeterError",
    "StepmeterPlugin",
    "StreamEvent",
    "Tool",
    "ToolCall",
    "Usage",
    "UsageRequest",
    "bill_to",
    "embed_step",
    "fresh_answers",
    "invoke",
    "llm_step",
    "metered",
    "read_stream",
    "report_usage",
    "run_usage",
    "stream_invoke",
]

# Loaded on first use: they bring in SQLAlchemy, which workflow code has no need of.
_LAZY = {
    "Stepmeter": "stepmeter.meter",
    "StepmeterPlugin": "stepmeter.worker",
    "LeavingPlugin": "stepmeter.worker",
}

if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name not in _LAZY:
            raise AttributeError(f"module 'stepmeter' has no attribute {name!r}")
        from temporalio import workflow

        with workflow.unsafe.sandbox_unrestricted(), workflow.unsafe.imports_passed_through():
            return getattr(import_module(_LAZY[name]), name)
