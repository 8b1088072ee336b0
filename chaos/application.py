"""What each worker of the chaos run serves."""

import asyncio
from contextlib import suppress
from typing import Any

import httpx2
from anthropic import AnthropicError, AsyncAnthropic
from openai import AsyncOpenAI, OpenAIError
from temporalio import activity, worker
from temporalio.common import RawValue
from temporalio.exceptions import ApplicationError
from temporalio.worker.workflow_sandbox import SandboxedWorkflowRunner, SandboxRestrictions

from chaos.plan import LOSE_RESULT, OWN_KEY, PLANS, PRICES
from chaos.workflows import AGENT_ACTIVITY, OWN_ACTIVITY, SDK_ACTIVITY, STEP_SECONDS, Step, Work
from stepmeter import Settings, Stepmeter, bill_to, metered

_STEPS = ("stepmeter.llm", "stepmeter.embed", OWN_ACTIVITY, SDK_ACTIVITY, AGENT_ACTIVITY)


async def open_accounts(meter: Stepmeter) -> None:
    await meter.migrate()
    for organization, name in PLANS.items():
        await meter.organizations.create(organization, plan=name, stripe_customer_id=f"cus_{organization}")
    for provider in ("openai", "anthropic"):
        await meter.credentials("own-keys").set_key(provider, OWN_KEY)


def application(settings: Settings) -> dict[str, Any]:
    key = settings.secrets.platform_keys["openai"].get_secret_value()
    http = httpx2.AsyncClient(
        base_url=settings.providers["openai"].base_url,
        headers={"authorization": f"Bearer {key}"},
        timeout=STEP_SECONDS,
        trust_env=False,
    )

    @metered(credits=PRICES[f"activity:{OWN_ACTIVITY}"])
    @activity.defn(name=OWN_ACTIVITY)
    async def paint(prompt: str) -> str:
        body = {"model": OWN_ACTIVITY, "messages": [{"role": "user", "content": prompt}]}
        response = await http.post("/chat/completions", json=body)
        return str(response.raise_for_status().json()["choices"][0]["message"]["content"])

    openai = AsyncOpenAI(api_key=key, base_url=settings.providers["openai"].base_url, max_retries=0)
    anthropic = AsyncAnthropic(api_key=key, base_url=settings.providers["anthropic"].base_url, max_retries=0)

    @activity.defn(name=SDK_ACTIVITY)
    async def ask_sdk(prompt: str, model_id: str) -> str:
        provider, _, model = model_id.partition(":")
        asked = {"model": model, "messages": [{"role": "user", "content": prompt}], "timeout": STEP_SECONDS}
        if provider == "openai":
            return str((await openai.chat.completions.create(**asked)).choices[0].message.content)
        return str((await anthropic.messages.create(**asked, max_tokens=100)).content[0].text)

    @activity.defn(name=AGENT_ACTIVITY)
    async def run_agent(steps: list[Step], organization: str) -> list[str]:
        """Makes several calls in turn, and tries each again by itself, as an SDK does."""
        answers: list[str] = []
        while len(answers) < len(steps):
            activity.heartbeat()
            step = steps[len(answers)]
            with suppress(OpenAIError, AnthropicError), bill_to(organization, source_id=step.name):
                answers.append(await ask_sdk(step.name, step.model))
                continue
            await asyncio.sleep(0.2)
        return answers

    return {
        "workflows": [Work],
        "activities": [paint, ask_sdk, run_agent],
        "interceptors": [_LosesResults()],
        # The sandbox would import the module again for each run, which costs more than its steps.
        "workflow_runner": SandboxedWorkflowRunner(
            restrictions=SandboxRestrictions.default.with_passthrough_modules("chaos")
        ),
    }


class _LosesResults(worker.Interceptor):
    """A SIGKILL seldom falls between the charge and Temporal's receipt of the result. This always does."""

    def intercept_activity(
        self, next: worker.ActivityInboundInterceptor
    ) -> worker.ActivityInboundInterceptor:
        return _LosesResult(next)


class _LosesResult(worker.ActivityInboundInterceptor):
    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        result = await super().execute_activity(input)
        if (info := activity.info()).attempt == 1 and info.activity_type in _STEPS:
            asked = input.args[0][0].name if info.activity_type == AGENT_ACTIVITY else input.args[0]
            text = asked.payload.data.decode() if isinstance(asked, RawValue) else f'"{asked}"'
            if f'{LOSE_RESULT}"' in text:
                raise ApplicationError("The result was lost on its way to Temporal.")
        return result
