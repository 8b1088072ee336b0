"""The ways to write `bill_to` and `fresh_answers`: in a `with`, or on a function or a generator."""

import ast
import inspect
import linecache
import sys
import traceback
from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from functools import cache, wraps
from types import FrameType
from typing import Any, TypeVar, cast

from temporalio import workflow

from stepmeter.core import patches
from stepmeter.core.errors import InvalidRequest
from stepmeter.workflows.blocks import Block, only, open_blocks, watch_starts

FunctionT = TypeVar("FunctionT", bound=Callable[..., Any])

_ENTERING = ("__enter__", "__aenter__", "enter_context", "enter_async_context")


class Covering:
    def _new_block(self, generator: FrameType | None = None) -> Block:
        raise NotImplementedError

    def _begin(self, generator: FrameType | None = None) -> Block:
        for name in () if workflow.in_workflow() else patches.STREAMING_RESPONSES:
            if name.owner.partition(":")[0] in sys.modules:
                _cover_content_of(name)
        return self._new_block(generator)

    def __enter__(self) -> None:
        self._latest = self._begin(_owning_generator(inspect.currentframe()))
        if self._latest.generator:
            watch_starts()
        self._latest.__enter__()

    def __exit__(self, *exc_info: object) -> None:
        # Tasks may share one `bill_to`, each with a block of its own.
        own = (block for block in reversed(open_blocks()) if block.maker is self)
        next(own, self._latest).__exit__()

    async def __aenter__(self) -> None:
        self.__enter__()

    async def __aexit__(self, *exc_info: object) -> None:
        self.__exit__()

    def __call__(self, function: FunctionT) -> FunctionT:
        def called(*args: Any, **kwargs: Any) -> Any:
            with (block := self._begin()):
                result = function(*args, **kwargs)
            # Another decorator may have hidden a coroutine or generator function behind a plain one.
            if inspect.iscoroutine(result):
                return _coroutine_in(block, result)
            return _covered(result, block)

        async def awaited(*args: Any, **kwargs: Any) -> Any:
            with self._begin():
                return await function(*args, **kwargs)

        def iterated(*args: Any, **kwargs: Any) -> Generator[Any, Any, Any]:
            return (yield from called(*args, **kwargs))

        wrapper: Callable[..., Any] = awaited if inspect.iscoroutinefunction(function) else called
        if inspect.isgeneratorfunction(function):
            wrapper = iterated
        elif inspect.isasyncgenfunction(function):
            wrapper = _async_generator_in(self._new_block, function)
        return cast(FunctionT, wraps(function)(wrapper))


class fresh_answers(Covering):
    """Has an activity's retry ask the model again, and pay again, where it would get the same answer.

    It covers the SDK calls in the block, or in a workflow, those of the activities that the block starts.
    """

    def _new_block(self, generator: FrameType | None = None) -> Block:
        return Block(is_fresh=True, maker=self, generator=generator)


def wants_fresh() -> bool:
    return any(block.is_fresh for block in open_blocks())


@cache
def _cover_content_of(response: patches.Name) -> None:
    """A web framework reads a response's generator after the blocks around the `return` have ended."""
    initialize = response.find()

    @wraps(initialize)
    def initialized(*args: Any, **kwargs: Any) -> None:
        if open_blocks():
            args = tuple(_covered(each, Block()) for each in args)
            kwargs = {name: _covered(each, Block()) for name, each in kwargs.items()}
        initialize(*args, **kwargs)

    response.replace(initialized)


def _covered(value: Any, block: Block) -> Any:
    """Has a generator run inside a block. Any other value is returned as it is."""
    if inspect.isasyncgen(value):
        return _async_generator_in(lambda: block, lambda: value)()
    return _generator_in(block, value) if inspect.isgenerator(value) else value


async def _coroutine_in(block: Block, coroutine: Coroutine[Any, Any, Any]) -> Any:
    block.has_ended = False
    with block:
        return await coroutine


def _generator_in(block: Block, generator: Generator[Any, Any, Any]) -> Generator[Any, Any, Any]:
    """Like `yield from`, but the block is in place only while the generator runs."""
    blocks, block.has_ended = [*block.around, block], False
    resume: Callable[[Any], Any] = generator.send
    sent: Any = None
    try:
        while True:
            try:
                with only(blocks):
                    item = resume(sent)
            except StopIteration as stop:
                return stop.value
            try:
                resume, sent = generator.send, (yield item)
            except BaseException as error:  # Also the `GeneratorExit` of `close`.
                resume, sent = generator.throw, error
    finally:
        block.has_ended = True


def _async_generator_in(
    new_block: Callable[[], Block], function: Callable[..., AsyncGenerator[Any, Any]]
) -> Callable[..., AsyncGenerator[Any, Any]]:
    """The same for an async generator. It returns a function, because those have no `yield from`."""

    async def iterated(*args: Any, **kwargs: Any) -> AsyncGenerator[Any, Any]:
        block, generator = new_block(), function(*args, **kwargs)
        blocks, block.has_ended = [*block.around, block], False
        resuming = generator.asend(None)
        try:
            while True:
                try:
                    with only(blocks):
                        item = await resuming
                except StopAsyncIteration:
                    return
                try:
                    resuming = generator.asend((yield item))
                except BaseException as error:
                    resuming = generator.athrow(error)
        finally:
            block.has_ended = True

    return iterated


def _owning_generator(entering: FrameType | None) -> FrameType | None:
    """The generator whose block is being entered, or None if the block is for the generator's caller.

    A generator that runs inside an `__enter__` is a context manager, and lends its block to its user.
    """
    owner = lender = None
    for frame, _ in traceback.walk_stack(entering):
        if frame.f_code.co_flags & (inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR):
            owner = owner or frame
        elif frame.f_code.co_name in _ENTERING:
            owner, lender = None, owner or lender
        else:
            break
    module = str(frame.f_globals.get("__name__"))
    package = module.partition(".")[0]
    is_async = frame.f_code.co_flags & inspect.CO_COROUTINE
    # AnyIO runs a test's fixtures in a coroutine, and anything else on a thread, in a copy of the context.
    if module.startswith(patches.FIXTURE_RUNNERS) or (package == "anyio" and is_async):
        return None
    if package == "anyio" and lender and _yields_inside(lender.f_code.co_filename, lender.f_lineno):
        raise InvalidRequest(
            f"`{lender.f_code.co_name}` yields inside this block on a thread of its own, as a `def` "
            "dependency of FastAPI does, so the block would cover nothing. Make it an `async def`."
        )
    return owner


@cache
def _yields_inside(path: str, line: int) -> bool:
    """False only if the source shows a `with` statement on this line that ends before any `yield`."""
    nodes = ast.walk(ast.parse("".join(linecache.getlines(path))))
    found = [
        each for each in nodes if isinstance(each, ast.With) and each.lineno <= line < each.body[0].lineno
    ]
    return not found or any(isinstance(each, ast.Yield | ast.YieldFrom) for each in ast.walk(found[-1]))
