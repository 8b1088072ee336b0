"""A whole application: a workflow, a streamed reply, 402 when the credits are spent, and an upgrade button.

    uvicorn examples.web_app:app

Upgrading needs STRIPE_API_KEY, STRIPE_WEBHOOK_SECRET and `stripe_prices` under [plans.starter].
"""

import json
import uuid
from collections.abc import AsyncIterator
from contextlib import aclosing, asynccontextmanager
from typing import Annotated

from fastapi import Body, Depends, FastAPI, Request
from fastapi.responses import HTMLResponse, JSONResponse, RedirectResponse, Response, StreamingResponse
from temporalio.client import WorkflowFailureError
from temporalio.worker import Worker

from examples.serving import connect
from examples.tool_loop import SupportAgent, find_order
from stepmeter import QuotaExceeded, Stepmeter, StepmeterError, stream_invoke

TASK_QUEUE = "example-web-app"
PAGE = """<!doctype html>
<title>Support</title>
<p>You have {remaining} credits left.</p>
<form method="post" action="/upgrade"><button>Upgrade</button></form>
<form id="ask"><input name="question" aria-label="Question" required> <button>Ask</button></form>
<output id="reply"></output>
<script>
ask.onsubmit = async (event) => {
  event.preventDefault();
  const body = JSON.stringify({question: ask.question.value});
  const headers = {"content-type": "application/json"};
  const response = await fetch("/chat", {method: "POST", headers, body});
  reply.value = response.ok ? "" : (await response.json()).message;
  if (!response.ok) return;
  let unread = "";
  for await (const chunk of response.body.pipeThrough(new TextDecoderStream())) {
    const lines = (unread + chunk).split("\\n");
    unread = lines.pop();
    for (const {kind, text} of lines.map((line) => JSON.parse(line))) {
      reply.value = kind === "restart" || kind === "failed" ? text : reply.value + text;
    }
  }
};
</script>"""


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    async with Stepmeter() as meter:
        app.state.meter, app.state.client = meter, await connect(meter)
        # In production the worker is a process of its own.
        async with Worker(
            app.state.client, task_queue=TASK_QUEUE, workflows=[SupportAgent], activities=[find_order]
        ):
            yield


async def signed_in() -> str:
    """Your own sign-in goes here. Never let a request choose who pays."""
    return (await app.state.meter.organizations.create("acme", exist_ok=True)).id


app = FastAPI(lifespan=lifespan)
Organization = Annotated[str, Depends(signed_in)]
Question = Annotated[str, Body(embed=True, min_length=1)]


@app.exception_handler(QuotaExceeded)
async def out_of_credits(request: Request, refusal: QuotaExceeded) -> Response:
    return JSONResponse({"message": refusal.message, "upgrade": "/upgrade"}, 402)


@app.get("/")
async def home(organization: Organization) -> Response:
    remaining = (await app.state.meter.quota(organization).status()).remaining
    return HTMLResponse(PAGE.replace("{remaining}", "unlimited" if remaining is None else f"{remaining:,}"))


@app.post("/tickets")
async def answer_ticket(organization: Organization, question: Question) -> dict[str, str]:
    try:
        answer = await app.state.client.execute_workflow(
            SupportAgent.run,
            args=[organization, question],
            id=f"ticket-{uuid.uuid4()}",
            task_queue=TASK_QUEUE,
        )
    except WorkflowFailureError as failure:
        if refusal := QuotaExceeded.find(failure):
            raise refusal from None
        raise
    return {"answer": answer}


@app.post("/chat")
async def chat(organization: Organization, question: Question) -> Response:
    # Awaited, so that a refusal is raised before the response has begun.
    events = await stream_invoke(
        app.state.client, question, model="openai:gpt-6-luna", organization_id=organization, source="chat"
    )

    async def lines() -> AsyncIterator[str]:
        try:
            async with aclosing(events):
                async for event in events:
                    yield json.dumps({"kind": event.kind, "text": event.text}) + "\n"
        except StepmeterError:
            yield json.dumps({"kind": "failed", "text": "The reply broke off. Please ask again."}) + "\n"

    return StreamingResponse(lines(), media_type="application/x-ndjson")


@app.post("/upgrade")
async def upgrade(organization: Organization, request: Request) -> Response:
    url = await app.state.meter.billing.checkout(
        organization, plan="starter", success_url=str(request.base_url)
    )
    return RedirectResponse(url, 303)


@app.post("/webhooks/stripe")
async def stripe_webhook(request: Request) -> Response:
    body, signature = await request.body(), request.headers.get("stripe-signature")
    reply = await app.state.meter.billing.handle_webhook(app.state.client, body, signature)
    return JSONResponse({"message": reply.message}, reply.status)
