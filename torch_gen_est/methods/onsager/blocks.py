"""Grouping past steps into a bounded number of blocks."""

from typing import NamedTuple


class Block(NamedTuple):
    """The steps ``start <= t < end``, held in a slot of the state. ``weight`` sums their units."""

    slot: int
    start: int
    end: int
    weight: float

    @property
    def steps(self) -> int:
        return self.end - self.start


def pair_to_merge(blocks: list[Block], steps_done: int) -> int:
    """The ``i`` for which blocks ``i`` and ``i + 1`` lose least by merging.

    A block may be long in proportion to its distance from now, or from the start of training:
    the response changes fastest in the newest steps, and the gradients in the earliest.
    """

    def coarseness(index: int) -> float:
        start, end = blocks[index].start, blocks[index + 1].end
        return (end - start) / min(steps_done - end + 1, 4 * (start + 2))

    return min(range(len(blocks) - 1), key=coarseness)
