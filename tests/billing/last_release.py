"""Programs for release 0.2 to run. They import late, because today's code lacks some of its names."""

from importlib import import_module


async def announce(meter, payloads):
    """Returns what its webhook server would hand to a worker."""
    read_event = import_module("stepmeter.billing.payloads").read_event
    return [event.to_send() for event in map(read_event, payloads) if event]


async def apply(meter, payloads):
    """Applies events as its worker does."""
    facts, subjects = (import_module(f"stepmeter.billing.{name}") for name in ("facts", "subjects"))
    for event in map(facts.Event.read, await announce(meter, payloads)):
        await subjects.record(meter._store, event.fact.subject_id, [event])
