"""A whole application: a workflow, a streamed reply, 402 when the credits are spent, and an upgrade button.

    uvicorn examples.web_app:app

Upgrading needs STRIPE_API_KEY, STRIPE_WEBHOOK_SECRET and `stripe_prices` under [plans.starter].
"""

import json
import logging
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
<meta name="viewport" content="width=device-width">
<title>Support</title>
<p id="balance">You have {remaining} credits left.</p>
{upgrade}
<form id="ask"><fieldset id="controls">
  <p><input name="question" aria-label="Question" required>
  <p><button formaction="/chat">Ask</button> <button formaction="/tickets">Open a ticket</button>
</fieldset></form>
<output id="reply"></output>
<script>
ask.onsubmit = async (event) => {
  event.preventDefault();
  // Every question is charged. So that a double click asks once, the form is off until the answer is
  // in, and is then emptied.
  const question = ask.question.value;
  controls.disabled = true;
  reply.value = "";
  try {
    if (await send(event.submitter.formAction, question)) ask.reset();
    const page = new DOMParser().parseFromString(await (await fetch("/")).text(), "text/html");
    balance.replaceWith(page.getElementById("balance") ?? balance);
  } catch {
    reply.value += " The connection broke off.";
  }
  controls.disabled = false;
};
async function send(url, question) {
  const headers = {"content-type": "application/json"};
  const response = await fetch(url, {method: "POST", headers, body: JSON.stringify({question})});
  if (response.headers.get("content-type") === "application/x-ndjson") await stream(response);
  else reply.value = await response.json().then((said) => said.answer ?? said.message ?? "Please ask again.");
  return response.ok;
}
async function stream(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  for (let chunk, unread = ""; !(chunk = await reader.read()).done; ) {
    const lines = (unread + chunk.value).split("\\n");
    unread = lines.pop();
    for (const {kind, text} of lines.map((line) => JSON.parse(line))) {
      reply.value = kind === "restart" || kind === "failed" ? text : reply.value + text;
    }
  }
}
</script>"""
UPGRADE = '<form method="post" action="/upgrade"><button>Upgrade</button></form>'
NO_UPGRADE = "<p>There is no upgrade button until Stripe is set up. The top of web_app.py says how.</p>"
UNAVAILABLE = "This is not available at the moment. The server's log says why."
ERROR_PAGE = f"""<!doctype html>
<meta name="viewport" content="width=device-width">
<title>Support</title>
<p>{UNAVAILABLE} <a href="/">Go back</a></p>"""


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
Question = Annotated[str, Body(embed=True, pattern=r"\S")]


@app.exception_handler(StepmeterError)
@app.exception_handler(WorkflowFailureError)
async def failed(request: Request, error: Exception) -> Response:
    if refusal := QuotaExceeded.find(error):
        return JSONResponse({"message": refusal.message, "upgrade": "/upgrade"}, 402)
    # The other messages are for the operator, and can name settings.
    logging.error("%s failed: %s", request.url.path, StepmeterError.find(error) or error)
    if "text/html" in request.headers.get("accept", ""):  # A link or a form, and not the page's script.
        return HTMLResponse(ERROR_PAGE, 503)
    return JSONResponse({"message": UNAVAILABLE}, 503)


@app.get("/")
async def home(organization: Organization) -> Response:
    meter = app.state.meter
    remaining = (await meter.quota(organization).status()).remaining
    sells = meter.settings.secrets.stripe_api_key and meter.settings.plans["starter"].stripe_prices
    page = PAGE.replace("{remaining}", "unlimited" if remaining is None else f"{remaining:,}")
    return HTMLResponse(page.replace("{upgrade}", UPGRADE if sells else NO_UPGRADE))


@app.post("/tickets")
async def answer_ticket(organization: Organization, question: Question) -> dict[str, str]:
    answer = await app.state.client.execute_workflow(
        SupportAgent.run, args=[organization, question], id=f"ticket-{uuid.uuid4()}", task_queue=TASK_QUEUE
    )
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
    # Without a `cancel_url`, Stripe's page has no way back.
    home = str(request.base_url)
    url = await app.state.meter.billing.checkout(
        organization, plan="starter", success_url=home, cancel_url=home
    )
    return RedirectResponse(url, 303)


@app.post("/webhooks/stripe")
async def stripe_webhook(request: Request) -> Response:
    body, signature = await request.body(), request.headers.get("stripe-signature")
    reply = await app.state.meter.billing.handle_webhook(app.state.client, body, signature)
    return JSONResponse({"message": reply.message}, reply.status)
