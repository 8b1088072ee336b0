"""A provider that misbehaves as the seed says, and keeps its own log."""

import asyncio
import base64
import random
import threading
import time
from collections import defaultdict, deque
from dataclasses import dataclass
from datetime import timedelta

from chaos.plan import HANG, OWN_KEY, PRICES
from chaos.workflows import BROKEN_MODEL, STEP_SECONDS
from stepmeter.testing import Answer, Failure, ProviderRequest, RawReply

CONDUCTS = {"answer": 80, "429": 5, "500": 5, "hang": 2, "cut": 5, "answer at the timeout": 3}


@dataclass(slots=True)
class Call:
    step: str
    number: int
    """Counts the step's calls from 0."""
    model: str
    key: str
    conduct: str
    began: float
    ended: float = float("inf")
    sent_text: bool = False
    """At least one token of a stream."""
    answered: bool = False

    @property
    def credits(self) -> int:
        """What the rules say this call costs. A `@metered` activity costs the same whoever has own keys."""
        return 0 if self.key == OWN_KEY else next(n for m, n in PRICES.items() if m.endswith(self.model))


class Provider:
    """`respond` is the stand-in's responder, and runs on its thread."""

    def __init__(self, seed: int) -> None:
        self._seed = seed
        self.calls: dict[str, list[Call]] = defaultdict(list)
        self.latest_calls: deque[Call] = deque(maxlen=500)
        self.stalled_streams: set[str] = set()
        """The steps whose first call stops for good after one token."""
        self.ruled_steps: set[str] = set()
        """The steps whose plan has `concurrent_calls`."""

    def keys_with_a_place(self) -> set[str]:
        """The workers' keys on which one of those steps is in flight."""
        in_flight = (call for call in list(self.latest_calls) if call.ended == float("inf"))
        return {call.key for call in in_flight if call.step in self.ruled_steps}

    async def respond(self, request: ProviderRequest) -> Answer | Failure | RawReply:
        step = request.prompt
        number = len(self.calls.get(step, ()))
        chance = random.Random(f"{self._seed}:{step}:{number}")
        [conduct] = chance.choices(list(CONDUCTS), list(CONDUCTS.values()))
        if BROKEN_MODEL.endswith(request.model):
            conduct = "500"
        elif step in self.stalled_streams and number == 0:
            conduct = "stall"
        elif HANG in step and number == 0:
            conduct = "hang"
        call = Call(step, number, request.model, request.key or "", conduct, time.time())
        self.calls[step].append(call)
        self.latest_calls.append(call)

        def close(_: object) -> None:
            call.ended, call.answered = time.time(), request.answered

        handler = asyncio.current_task()
        assert handler is not None
        handler.add_done_callback(close)
        return await _reply(call, request, chance)


async def _reply(call: Call, request: ProviderRequest, chance: random.Random) -> Answer | Failure | RawReply:
    if call.conduct == "429":
        return Failure(429, retry_after=timedelta(seconds=0.3))
    if call.conduct == "500":
        return Failure(500)
    if call.conduct == "hang":
        await asyncio.Event().wait()
    elif call.conduct == "answer at the timeout":
        await asyncio.sleep(STEP_SECONDS - chance.uniform(0, 0.15))
    elif call.conduct != "stall":
        await asyncio.sleep(chance.uniform(0, 0.1))
    call.sent_text = request.stream
    answer = f"answer:{call.step}:{call.number}"
    if request.api == "embeddings" and call.conduct != "cut":
        # Any four letters are a number, so a vector can spell the answer out.
        vector = base64.b64encode(answer.ljust(40).encode()).decode()
        usage = {"prompt_tokens": 3, "total_tokens": 3}
        return RawReply({"model": call.model, "data": [{"index": 0, "embedding": vector}], "usage": usage})
    return Answer(
        f"Here it is: {answer}",
        chunk_delay=timedelta(milliseconds=20),
        cut_after_chunks=2 if call.conduct == "cut" else None,
        stream_gate=threading.Event() if call.conduct == "stall" else None,
    )
