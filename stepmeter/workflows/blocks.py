"""Finds the `bill_to` and `fresh_answers` blocks that the running line is inside.

A context variable alone cannot tell. A generator has no context of its own: it uses that of whoever resumes
it, and leaves its changes there when it yields. So a generator's blocks are also kept by its frame, and they
count whenever that frame is on the stack. They are passed on to the tasks and threads that it starts.
"""

import asyncio
import inspect
import os
import threading
import traceback
import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import Context, ContextVar, copy_context
from dataclasses import dataclass
from functools import cache, partial, wraps
from types import BuiltinMethodType, FrameType
from typing import Any
from weakref import WeakSet

from temporalio import workflow

from stepmeter.core import patches
from stepmeter.core.errors import InvalidRequest
from stepmeter.core.wire import Payer

_watched_loops: WeakSet[asyncio.AbstractEventLoop] = WeakSet()


@dataclass(eq=False)
class Block:
    """A stretch of code, with the tasks and threads that it starts."""

    payer: Payer | None = None
    is_fresh: bool = False
    is_lent: bool = False
    """The payer came with a signal, an update or a coroutine, and is not the run's own."""
    has_new_sender: bool = False
    """Its signal or update was sent by a release after 0.2, and so has never reached a worker of 0.1."""
    is_root: bool = False
    """It is a whole activity, run or handler, so the blocks around it do not count."""
    maker: object = None
    """The `bill_to` or `fresh_answers` that has made it."""
    generator: FrameType | None = None
    """The frame of the generator that has entered it, for as long as it is open."""

    def __post_init__(self) -> None:
        self._variable = variable()
        self.around: list[Block] = open_blocks()
        self._root = next((each for each in self.around if each.is_root and not each.has_ended), None)
        outer = None if self.is_root else next((each for each in self.around if each.payer), None)
        self.name: str = outer.name if outer else "" if workflow.in_workflow() else os.urandom(16).hex()
        """Stands in for a run id in the budgets of calls that have no run."""
        self.has_ended: bool = False
        self._reader = weakref.ref(_task_or_thread()) if self.generator else lambda: None
        self._is_left_behind = False
        """It has ended elsewhere, so it could not be taken out of the context of its generator's reader."""

    def __enter__(self) -> None:
        self._variable.set((*filter(Block.has_effect, self._variable.get()), self))
        if self.generator:
            _of_generators.setdefault(self.generator, []).append(self)

    def __exit__(self, *exc_info: object) -> None:
        self.has_ended = True
        if self.is_root:
            self.payer = None  # It stays in the tasks that it started, to keep the blocks around it out.
        if self.generator:
            _of_generators[self.generator].remove(self)
            if not _of_generators[self.generator]:
                del _of_generators[self.generator]
            self.generator = None
            self._is_left_behind = not (self._is_reader_running() and self in self._variable.get())
        # Not `reset`: generators end their blocks in any order, and the garbage collector anywhere.
        self._variable.set(tuple(block for block in self._variable.get() if block is not self))

    def has_effect(self) -> bool:
        """A block that has ended goes on covering the tasks that it started, until its activity ends."""
        if self.has_ended and self._root and self._root.has_ended and not self.is_root:
            return False
        return _was_started_in.get({}).get(self, not self._is_left_behind)

    def _is_reader_running(self) -> bool:
        return self._reader() in (_task_or_thread(), threading.current_thread())


# Two variables, so that a worker started inside `bill_to` cannot lend its payer to the workflows it runs.
_on_client: ContextVar[tuple[Block, ...]] = ContextVar("stepmeter_client_blocks", default=())
_in_workflow: ContextVar[tuple[Block, ...]] = ContextVar("stepmeter_workflow_blocks", default=())
_was_started_in: ContextVar[dict[Block, bool]] = ContextVar("stepmeter_started_in")
_of_generators: dict[FrameType, list[Block]] = {}


def variable() -> ContextVar[tuple[Block, ...]]:
    return _in_workflow if workflow.in_workflow() else _on_client


def open_blocks() -> list[Block]:
    """The blocks around the running line, from the outermost to the innermost."""
    blocks = [each for each in variable().get() if each.has_effect()]
    if _of_generators:
        # A reader's context has its generators' blocks too, so there only the stack counts.
        blocks = [each for each in blocks if not (each.generator and each._is_reader_running())]
        for own in _of_running_generators():
            outside = [each for each in blocks if each is not own and own not in each.around]
            blocks = [*outside, own, *(each for each in blocks if own in each.around)]
    return blocks[max((place for place, each in enumerate(blocks) if each.is_root), default=0) :]


def paying_block() -> Block | None:
    """The innermost block that names a payer."""
    blocks = [each for each in open_blocks() if each.payer]
    inner = blocks[-1] if blocks else None
    if inner and inner.generator and inner not in _of_running_generators():
        rivals = [each for each in blocks if each.generator and each not in inner.around]
        if inner not in _was_started_in.get({}) and not workflow.in_workflow():
            # Nothing saw this start, so it may be the work of the generator's reader.
            rivals += [each for each in blocks if _organization(each) != _organization(inner)]
        if any(each.payer != inner.payer for each in rivals):
            raise InvalidRequest(
                "This task, thread or callback was started while a generator was inside `bill_to`, and took "
                "turns with code that has another payer, so either could be its payer. Put `@bill_to(...)` "
                "on the generator instead."
            )
    return inner


def _organization(block: Block) -> str | None:
    return block.payer["organization_id"] if block.payer else None


def hand_over(context: Context) -> None:
    """Notes in the context of a task or thread which blocks are around the line that starts it."""
    # A context that has other blocks than the present one was copied elsewhere, and is left as it is.
    if not _of_generators or context.get(variable(), ()) is not variable().get():
        return
    inside = open_blocks()
    outside = [each for each in variable().get() if each not in inside]
    with suppress(RuntimeError):  # The context is no copy, but is in use.
        context.run(variable().set, (*outside, *inside))
        context.run(_was_started_in.set, {each: each in inside for each in (*outside, *inside)})


@contextmanager
def handed_over() -> Iterator[None]:
    """The same for the present context, until the block ends."""
    hand_over(noted := copy_context())
    ours: list[ContextVar[Any]] = [variable(), _was_started_in]
    tokens = [each.set(noted[each]) for each in ours if each in noted and _of_generators]
    try:
        yield
    finally:
        with suppress(ValueError):  # The garbage collector has ended it, in someone else's context.
            for token in tokens:
                if token.var.get() is noted[token.var]:  # Otherwise asgiref has brought back a change.
                    token.var.reset(token)


def assume(payer: Payer | None) -> None:
    """Sets the payer for the rest of the current task, whatever blocks it was started in."""
    variable().set((Block(payer, is_root=True),))


@contextmanager
def only(blocks: list[Block]) -> Iterator[None]:
    """Puts these blocks in the place of the present ones, and updates the list when the old ones return."""
    ours = variable()
    before = ours.set(tuple(blocks))
    try:
        yield
    finally:
        blocks[:] = ours.get()
        with suppress(ValueError):  # The garbage collector has ended it, in someone else's context.
            ours.reset(before)


def _of_running_generators() -> list[Block]:
    blocks: list[Block] = []
    frame = inspect.currentframe()
    while frame:
        blocks[:0] = _of_generators.get(frame, ())
        frame = frame.f_back
    return blocks


def _task_or_thread() -> object:
    try:
        return asyncio.current_task() or threading.current_thread()
    except RuntimeError:  # This thread runs no event loop.
        return threading.current_thread()


def watch_starts(block: Block) -> None:
    """From a generator's first block on, tells each new task or thread which blocks it was started in.

    A generator and its reader share one context, so a copy of it cannot say which of them made it. Only the
    stack can, at the moment of the start.
    """
    with suppress(RuntimeError):  # This thread runs no event loop.
        if (loop := asyncio.get_running_loop()) not in _watched_loops:
            _watched_loops.add(loop)
            setattr(loop, patches.CREATE_TASK.name, partial(_start, loop.create_task))
    if workflow.in_workflow():
        return
    _watch_threads()
    if patches.SYNC_TO_ASYNC.is_imported:
        _watch_asgiref()
        if any(frame.f_globals.get("__name__") == "asgiref.sync" for frame, _ in traceback.walk_stack(None)):
            # asgiref copies this context back to a reader on another thread, who is not inside the block.
            present = variable().get()
            notes = {each: note for each, note in _was_started_in.get({}).items() if each in present}
            _was_started_in.set(notes | {block: False})


def _start(start: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """Calls a function that starts work in the `context` that it is given, or in a copy of its caller's."""
    given = options.get("context")
    hand_over(context := copy_context() if given is None else given)
    return context.run(start, *args, **options) if given is None else start(*args, **options)


@cache
def _watch_threads() -> None:
    for name in patches.THREAD_STARTS:
        name.replace(_handing_over(name.find()))
    for name in patches.LOOP_STARTS:
        patches.wrap_in_place(name, lambda start: partial(_start, start))
    patches.wrap_in_place(patches.ANYIO_THREAD_START, lambda run: partial(_await_handed_over, run))


@cache
def _watch_asgiref() -> None:
    patches.wrap_in_place(patches.SYNC_TO_ASYNC, lambda run: partial(_await_handed_over, run))
    patches.wrap_in_place(patches.ASYNC_TO_SYNC, handed_over())


def _handing_over(start: Callable[..., Any]) -> Callable[..., Any]:
    """A thread gets a context only if its work is `context.run`, as it is from `asyncio.to_thread`."""

    @wraps(start)
    def started(*args: Any, **kwargs: Any) -> Any:
        for each in (*args[1:3], kwargs.get("target")):
            work = each.func if type(each) is partial else each
            if type(work) is BuiltinMethodType and isinstance(work.__self__, Context):
                hand_over(work.__self__)
        return start(*args, **kwargs)

    return started


async def _await_handed_over(run: Callable[..., Any], /, *args: Any, **options: Any) -> Any:
    """AnyIO and asgiref copy the context out of our sight, so the task's own has the note while it waits."""
    with handed_over():
        return await run(*args, **options)
