"""Blocking calls in a process that is ending, or that forks."""

import asyncio
import math
import multiprocessing
import os
import subprocess
import sys

import pytest

from stepmeter import Usage
from stepmeter.core.background import Background
from stepmeter.testing import Answer

PROLOGUE = """
import atexit, gc, os, sys, threading
import openai
from stepmeter import Settings, Stepmeter, bill_to

meter = Stepmeter(Settings.load(meter_sdk_calls=True))
responses = openai.OpenAI().responses

def ask(**options):
    with bill_to("acme"):
        return responses.create(model="gpt-6-luna", input="Hello", **options)
"""
AFTER_THE_MAIN_THREAD = """
def late():
    threading.main_thread().join()
    print(ask().output_text)

threading.Thread(target=late).start()
atexit.register(lambda: print(ask().output_text))
"""
FORK_IN_MID_STREAM = """
stream = ask(stream=True)
while next(stream).type != "response.output_text.delta":
    pass
if os.fork() == 0:
    del stream
    gc.collect()
    ask()
    sys.exit()
print(os.wait()[1], [event.type for event in stream][-1])
"""


@pytest.fixture
def run(stepmeter_env, stand_in):
    stand_in.responder = lambda request: Answer("One two three", usage=Usage(5, 3))
    # A host's name is looked up on a thread, and an address is not.
    url = stepmeter_env["STEPMETER_DATABASE_URL"].replace("127.0.0.1", "localhost")

    def run(program):
        command = [sys.executable, "-W", "ignore", "-c", PROLOGUE + program]
        env = os.environ | stepmeter_env | {"STEPMETER_DATABASE_URL": url}
        done = subprocess.run(command, env=env, capture_output=True, text=True, timeout=120)
        assert done.stderr == ""
        return done.stdout

    return run


def test_calls_are_answered_and_charged_after_the_main_thread_has_ended(run, books):
    assert (run(AFTER_THE_MAIN_THREAD), sum(books.counters())) == ("One two three\n" * 2, 2)


def test_a_forked_process_leaves_its_parents_stream_alone(run, books):
    assert run(FORK_IN_MID_STREAM) == "0 response.completed\n"

    charged = [(each["output_tokens"], each["cost_is_estimated"]) for each in books.journal()]
    assert charged == [(3, False)] * 2


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
async def test_a_forked_process_does_not_wait_for_its_parents_tasks():
    tasks = Background()
    tasks.start(asyncio.Event().wait())
    child = multiprocessing.get_context("fork").Process(target=lambda: asyncio.run(tasks.drain(math.inf)))

    child.start()
    child.join(60)

    child.kill()
    await tasks.drain(0)
    assert child.exitcode == 0
