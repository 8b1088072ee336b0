"""The way out of kept answers."""

from types import FrameType

from stepmeter.workflows.blocks import Block, open_blocks
from stepmeter.workflows.covering import Covering


class fresh_answers(Covering):
    """Has an activity's retry ask the model again, and pay again, where it would get the same answer.

    It covers the SDK calls in the block, or in a workflow, those of the activities that the block starts.
    """

    def _new_block(self, generator: FrameType | None = None) -> Block:
        return Block(is_fresh=True, maker=self, generator=generator)


def wants_fresh() -> bool:
    return any(block.is_fresh for block in open_blocks())
