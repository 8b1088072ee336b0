"""`llm_step` and `embed_step`."""

from collections.abc import Sequence
from typing import Any, TypeVar, Unpack, overload

from pydantic import BaseModel

from stepmeter.core import wire
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.results import EmbedResult, LlmResult
from stepmeter.workflows import requests
from stepmeter.workflows.calls import step_function
from stepmeter.workflows.execution import execute_step
from stepmeter.workflows.options import Execution, Prompt, PromptOptions, StepOptions, Tools
from stepmeter.workflows.run import noting_mistakes

ModelT = TypeVar("ModelT", bound=BaseModel)


class LlmOptions(PromptOptions, total=False):
    stream: bool


@overload
async def llm_step(
    prompt_or_messages: Prompt | None = None,
    *,
    output: None = None,
    tools: Tools = (),
    **options: Unpack[LlmOptions],
) -> LlmResult[None]: ...
@overload
async def llm_step(
    prompt_or_messages: Prompt | None = None,
    *,
    output: type[ModelT],
    **options: Unpack[LlmOptions],
) -> LlmResult[ModelT]: ...
@overload
async def llm_step(
    prompt_or_messages: Prompt | None = None,
    *,
    output: type[ModelT],
    tools: Tools,
    **options: Unpack[LlmOptions],
) -> LlmResult[ModelT | None]: ...
@step_function
async def llm_step(
    prompt_or_messages: Prompt | None = None,
    *,
    output: type[BaseModel] | None = None,
    tools: Tools = (),
    **options: Unpack[LlmOptions],
) -> LlmResult[Any]:
    """Asks a model, and charges whoever the `bill_to` around this call names.

    Args:
        prompt_or_messages: One user message, or the conversation so far. It can be named `messages`.
        model: "provider:model". Defaults to the organization's default model, then the settings'.
        system: The system prompt.
        max_tokens: The longest answer allowed.
        images, documents: Go with a prompt that is a string. Documents are PDFs.
        temperature: From 0 to 2; for Anthropic, to 1.
        reasoning_effort: From "none" to "max".
        cache: Marks the system prompt and the last message for the provider's prompt cache.
        output: A pydantic model that the answer must fit; `.output` holds it, unless the model calls tools.
        tools: Functions that the model may ask for in `.tool_calls`.
        tool_choice: "auto", "none", "required", or the name of the tool to call.
        provider_options: By provider name, further fields for the request body.
        stream: Publishes the text as it comes, for `read_stream`.
        fallbacks: Models to try, in order, once the one before has used up its retries.
        platform_key: Uses the platform's key, and credits, even if the organization has its own.
        wait_for_credits: Waits this long for credits before raising `QuotaExceeded`.
        local: Runs as a local activity, which is faster for calls of a few seconds.
        summary: The step's purpose, shown in the Temporal UI.

    `task_queue`, `priority`, `retry_policy`, `cancellation_type` and the four timeouts are those of
    `workflow.execute_activity`.

    Raises:
        QuotaExceeded, InvalidRequest, CredentialError, ProviderError: No answer, and no charge.
        InvalidOutput: The answer was charged, but does not fit `output`.
    """
    with noting_mistakes():
        request, execution = requests.chat_step(prompt_or_messages, output, tools, dict(options))
    return requests.llm_result(await execute_step(wire.LLM, request, execution), output)


@step_function
async def embed_step(
    texts: Sequence[str],
    *,
    dimensions: int | None = None,
    **options: Unpack[StepOptions],
) -> EmbedResult:
    """Embeds texts in one call, and charges whoever `bill_to` names. The options are `llm_step`'s."""
    with noting_mistakes():
        listed = [texts] if isinstance(texts, str) else texts
        request = requests.as_json({"texts": listed, "dimensions": dimensions})
        execution = Execution.of(options)
        if execution.stream:
            raise InvalidRequest("An embedding has no text to stream. Leave `stream` out.")
    return requests.embed_result(await execute_step(wire.EMBED, request, execution))
