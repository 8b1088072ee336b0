"""What each worker of the chaos run serves."""

from typing import Any

import httpx2
from temporalio import activity, worker
from temporalio.common import RawValue
from temporalio.exceptions import ApplicationError

from chaos.plan import LOSE_RESULT, PRICES
from chaos.workflows import OWN_ACTIVITY, STEP_SECONDS, Work
from stepmeter import Settings, metered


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

    return {"workflows": [Work], "activities": [paint], "interceptors": [_LosesResults()]}


class _LosesResults(worker.Interceptor):
    """A SIGKILL seldom falls between the charge and Temporal's receipt of the result. This always does."""

    def intercept_activity(
        self, next: worker.ActivityInboundInterceptor
    ) -> worker.ActivityInboundInterceptor:
        return _LosesResult(next)


class _LosesResult(worker.ActivityInboundInterceptor):
    async def execute_activity(self, input: worker.ExecuteActivityInput) -> Any:
        result = await super().execute_activity(input)
        texts = [each.payload.data.decode() if isinstance(each, RawValue) else each for each in input.args]
        if activity.info().attempt == 1 and any(LOSE_RESULT in text for text in texts):
            raise ApplicationError("The result was lost on its way to Temporal.")
        return result
