"""The demo's application: workflows as a help desk would write them."""

from dataclasses import dataclass
from typing import Literal

from pydantic import BaseModel
from temporalio import workflow

from stepmeter import bill_to, llm_step


@dataclass
class Ticket:
    organization_id: str
    agent_id: str
    body: str
    small_model: str
    writing_model: str


class Triage(BaseModel):
    category: Literal["billing", "bug", "account", "other"]
    priority: Literal["low", "normal", "high"]


class Review(BaseModel):
    approved: bool
    reason: str


@dataclass
class Resolution:
    category: str
    priority: str
    reply: str
    approved: bool
    note: str


@workflow.defn
class SupportTicket:
    @workflow.run
    async def run(self, ticket: Ticket) -> Resolution:
        small, writing = ticket.small_model, ticket.writing_model
        with bill_to(ticket.organization_id, user_id=ticket.agent_id):
            triage = await llm_step(
                f"Classify this support ticket.\n\n{ticket.body}",
                model=small,
                output=Triage,
                summary="Classify the ticket",
            )
            problem = await llm_step(
                f"Summarise this support ticket in two sentences.\n\n{ticket.body}",
                model=small,
                summary="Summarise the problem",
            )
            reply = await llm_step(
                f"Draft a reply to this {triage.output.category} ticket.\n\n{problem.text}",
                model=writing,
                system="You answer for a help desk, in at most 50 words. Duplicate charges are refunded.",
                summary="Draft a reply",
            )
            review = await llm_step(
                f"Review the reply: is it polite, and complete?\n\n{ticket.body}\n\n{reply.text}",
                model=writing,
                output=Review,
                summary="Review the draft",
            )
            note = await llm_step(
                f"Write a one-line note for the account's history.\n\n{problem.text}\n\n{reply.text}",
                model=small,
                summary="Write the account note",
            )
        return Resolution(
            triage.output.category, triage.output.priority, reply.text, review.output.approved, note.text
        )
